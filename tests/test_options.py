"""Each option changes the outcome as its help says. Those that are not here have a test beside their code."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bids_qmri.anatomy.callosum.measure import measure_callosum
from bids_qmri.dataset.index import open_dataset
from bids_qmri.imaging.image import Image
from bids_qmri.planning.subject import plan_subject
from bids_qmri.quality.findings import Findings
from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import options
from bids_qmri.workflows import tissues
from bids_qmri.workflows.participant.mpm.calibration import pd_gain
from bids_qmri.workflows.participant.mpm.solving import fit_options
from tests import ellipsoid, studies
from tests.anatomy.callosum.arches import ARCH
from tests.execution.tiny_group import group, stand_in_for_anatomy
from tests.studies import AFFINE, B1, R1, SHAPE, load, maps_only, run, save, write_mpm


def test_every_option_is_named_in_a_test():
    text = " ".join(path.read_text() for path in Path(__file__).parent.rglob("test_*.py"))
    assert [each.flag for each in options(Settings) if not re.search(f'{each.flag}|{each.name}[="]', text)] == []


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    folder = tmp_path_factory.mktemp("options") / "raw"
    write_mpm(folder, noise=3)
    return folder


def job_of(raw, **chosen):
    return plan_subject(open_dataset(raw), "01", Settings(**chosen)).jobs[0]


def test_the_transmit_field_is_refused_outside_the_median_range(raw, tmp_path, warned):
    assert maps_only(raw, tmp_path, "--b1-median-range", 105, 140) == 1 and "outside 105 to 140" in warned()


def test_a_pair_of_double_angles_is_chosen(tmp_path):
    write_mpm(tmp_path, b1="dam")
    save(tmp_path / "sub-01/fmap/sub-01_flip-3_TB1DAM", 900 * np.sin(B1 * np.pi / 6), FlipAngle=30)
    assert "--b1-dam-angle" in job_of(tmp_path).reason
    assert np.rad2deg(job_of(tmp_path, b1_dam_angle=30).transmit.angles) == pytest.approx([30])


def test_the_plan_follows_the_choice_of_calibration(raw):
    assert "PDmap" in job_of(raw).maps and "M0map" in job_of(raw, no_pd_calibration=True).maps
    assert "M0map" in job_of(raw, b1="unicort").maps
    chosen = Settings(b1="unicort", unicort_for=["PDmap"])
    job = job_of(raw, b1="unicort", unicort_for=["PDmap"])
    assert "PDmap" in job.maps and fit_options(job, chosen, Findings("")).b1_only_for == ("R1map", "M0map")


def test_the_model_of_mtsat_and_the_denoisers_window(raw, tmp_path):
    def maps(*flags):
        assert maps_only(raw, tmp_path, *flags) == 0
        return load(tmp_path, "MTsat"), load(tmp_path, "R2starmap")

    helms, lipp = maps("--denoise", "mppca", "--denoise-window", 2), maps("--mt-b1-model", "lipp", "--denoise", "mppca")
    expected = B1**2 * (1 - 0.4 * B1) / 0.6 / (1 + 1.2 * (B1 - 1))
    assert np.median(lipp[0] / helms[0] / expected) == pytest.approx(1, abs=2e-3)
    assert np.std(lipp[1] - studies.R2STAR) < 0.9 * np.std(helms[1] - studies.R2STAR)


def test_the_calibration_of_pd(raw):
    def image(data):
        return Image(np.asarray(data, "f4"), ellipsoid.AFFINE)

    white, wave = ellipsoid.BODY & (ellipsoid.PATTERN > 0.5), 1 + 0.05 * np.sin(ellipsoid.Y / 14)
    classes = SimpleNamespace(probabilities={"GM": image(ellipsoid.BODY & ~white), "WM": image(white)}, infant=False)
    maps = {"M0map": image(np.where(white, 690, 830) * wave), "R1map": image(np.where(white, 1, 0.6) / wave**2)}

    def pd(**chosen):
        findings = Findings("")
        gain = pd_gain(job_of(raw), maps, None, classes, Settings(**chosen), findings)
        return (maps["M0map"].data * gain.data)[white], findings.warnings

    (fine, quiet), (stiff, _) = pd(pd_white_matter=72, pd_bias_fwhm=30), pd(pd_bias_fwhm=400)
    assert (fine.mean(), stiff.mean()) == pytest.approx((72, 69), rel=0.01) and fine.std() < stiff.std() / 3
    kept, (caution,) = pd(pd_bias_fwhm=30, pd_bias_model="r1")
    assert kept.std() > 2 * fine.std() and "shows in PD" in caution and not quiet


def test_the_segmentation_gets_its_options(tmp_path, monkeypatch):
    class ReachedError(Exception):
        pass

    def segment_head(channels, chosen):
        raise ReachedError(len(channels), chosen)

    def asked(**chosen):
        maps = {name: Image(R1.astype("f4"), AFFINE) for name in ("R1map", "MTsat", "R2starmap")}
        with pytest.raises(ReachedError) as reached:
            tissues.segment_maps(maps, None, {"sub": "01"}, Settings(**chosen), Findings(""), b1_measured=True)
        return reached.value.args

    monkeypatch.setattr(tissues, "segment_head", segment_head)
    save(tmp_path / "01", np.full(SHAPE, 1.0))
    count, usual = asked()
    assert (count, usual.bias_fwhm, len(usual.lesion_maps), usual.priors, usual.mask) == (2, 150, 2, (), None)
    files = {"tissue_priors": [tmp_path / "01.nii.gz"] * 3, "brain_mask": tmp_path / "{subject}.nii.gz"}
    count, own = asked(segment_from="R2starmap", bias_fwhm=0, no_lesion_detection=True, registration="ants", **files)
    assert (count, own.bias_fwhm, own.lesion_maps, len(own.priors), own.registration) == (1, 0, (), 3, "ants")
    assert own.mask.data.all() and asked(tissue_priors=(), brain_mask=None)[1].mask is None


def test_the_smoothing_has_its_width_and_the_masks_their_threshold(tmp_path, monkeypatch):
    stand_in_for_anatomy(monkeypatch)
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/participants.tsv").write_text("participant_id\nsub-01\n")
    save(tmp_path / "out/sub-01/anat/sub-01_R1map", np.random.default_rng(0).normal(1, 0.1, SHAPE))
    found = []
    for flags in (("--fwhm", 4, "--mask-threshold", 0.2), ("--fwhm", 12, "--mask-threshold", 0.95)):
        assert group(tmp_path / "raw", tmp_path / "out", *flags) == 0
        (mask,) = (tmp_path / "out").glob("tpl-*/anat/*label-GM_desc-group_mask.nii.gz")
        found.append((np.nanstd(load(tmp_path / "out", "*GMsmooth_R1map")), nib.load(mask).get_fdata().sum()))
    assert found[1][0] < found[0][0] / 2 and found[1][1] == 0 < found[0][1]
    box = ("--output-resolution", 4, "--bounding-box", -12, -8, -8, 8, 8, 4)
    assert run(tmp_path / "raw", tmp_path / "out", "group", *box) == 0
    assert nib.load(mask).shape == (6, 5, 4) and nib.load(mask).affine[:3, 3] == pytest.approx([-12, -8, -8])


def test_scratch_goes_to_the_work_folder_and_threads_are_shared_out(raw, tmp_path, monkeypatch):
    from bids_qmri.execution import scheduling

    assert maps_only(raw, tmp_path / "out", "--dry-run", "--work-dir", tmp_path / "work") == 0
    assert (tmp_path / "work").is_dir() and maps_only(raw, tmp_path / "out", "--work-dir", raw / "work") == 2
    monkeypatch.setattr(scheduling, "granted_cpus", lambda: 8)
    assert scheduling.share_out(10, Settings(omp_nthreads=4), 1) == (2, 4)


def test_diffusion_improves_the_spoiling(capsys):
    protocol = ("--flip-angles", 6, 21, "--repetition-times", 25, "--spoiling-phase-increment", 137)
    spoiler = ("--spoiling-gradient-amplitudes", 26, "--spoiling-gradient-durations", 3.4)
    printed = []
    for diffusivity in (0, 3):
        few = ("--spoiling-t1-range", 800, 1600, 400, "--spoiling-b1-range", 80, 120, 20)
        assert run("spoiling", *protocol, *spoiler, *few, "--spoiling-diffusivity", diffusivity) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] != printed[1]


GAP = {"gap": (-8, -2, 0.47)}


@pytest.mark.parametrize(
    ("image", "chosen", "flags"),
    [
        (GAP, {}, ["threshold_lowered"]),
        (GAP, {"callosum_threshold": 0.42}, []),
        (GAP, {"callosum_lowest_threshold": 0.5}, ["fragmented"]),
        ({"gap": (-8, -2, 0)}, {"callosum_pieces": 2}, []),
        ({}, {"callosum_min_length": 90}, ["too_short"]),
        ({}, {"callosum_y_range": (-15, 42)}, ["truncated"]),
        ({}, {"callosum_z_range": (-8, 9)}, ["not_found"]),
    ],
)
def test_the_search_for_the_callosum(image, chosen, flags):
    found = measure_callosum(ARCH.image(**image), Settings(callosum_side_slices=0, **chosen)).flags
    assert set(flags) <= set(found) and ("fragmented" in found, "truncated" in found) == (
        "fragmented" in flags,
        "truncated" in flags,
    )


def test_the_measures_of_the_callosum(tmp_path):
    (tmp_path / "own.toml").write_text("[own]\nbounds = [0.5]\n")
    white = ARCH.image()
    maps = {"R1map": white.with_data(white.data * (1 + white.grid.positions()[..., 1] / 200))}
    usual = Settings(callosum_side_slices=0, callosum_points=10)

    def measured(**chosen):
        return measure_callosum(white, replace(usual, **chosen), None, maps)

    plain = measured()
    assert (len(plain.slices), len(plain.profile), len(measured(callosum_side_slices=2).slices)) == (1, 30, 5)
    assert measured(callosum_centroid="mass").profile != plain.profile
    assert measured(callosum_rotation=20).summary["length_mm"] < plain.summary["length_mm"] - 0.5
    assert "own" in measured(callosum_partitions=tmp_path / "own.toml").schemes.keys() - plain.schemes.keys()
    assert measured(callosum_purity=0.3).partitions != plain.partitions
    assert measured(callosum_detrend=True).partitions != plain.partitions
