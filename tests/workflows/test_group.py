"""The demo's study through both levels, and its reports in a browser."""

import csv
import errno
import itertools
import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from bids_qmri.anatomy.template import DEFAULT_SPACE, default_template, load_template
from bids_qmri.dataset.derivatives import transform_paths
from bids_qmri.dataset.records import Ledger
from bids_qmri.imaging.nifti import write_image
from bids_qmri.imaging.warp import Warp, read_warp, write_warp
from bids_qmri.quality.findings import Findings
from bids_qmri.simulation.demo import errors_against_truth
from bids_qmri.simulation.study import SimulatedVisit, Simulation
from bids_qmri.workflows.group import subject as normalisation
from bids_qmri.workflows.group.tables import _outlying
from bids_qmri.workflows.group.visits import _check_same_brain
from tests.shortcuts import drawing_figures
from tests.studies import contents, load, run, save, sidecar, validator_errors

pytestmark = pytest.mark.slow
SPACE = "space-MNI152NLin2009cAsym"
SUBJECTS = ("sub-01", "sub-02")
COARSE = ("--output-resolution", 3, "--nprocs", 1)


@pytest.fixture
def copy(demo, tmp_path):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    return tmp_path / "raw", tmp_path / "derivatives"


def write_coarse(warp, root, entities):
    """A quarter of the points along each axis, for tests that need many warps and no detail in them."""
    write_warp(
        Warp(warp.affine, warp.forward.thinned(4), warp.backward.thinned(4)),
        *transform_paths(root, entities, DEFAULT_SPACE),
    )


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


def test_demo_recovers_its_truth_and_is_valid_bids(demo):
    errors = errors_against_truth(SimulatedVisit(demo / "raw", "01", 1, Simulation(3)), demo / "derivatives")
    assert errors["WM"].pop("Dice") > 0.93 and errors["GM"].pop("Dice") > 0.85
    assert max(map(abs, errors["WM"].values())) < 1.5 and max(map(abs, errors["GM"].values())) < 3
    assert validator_errors(demo / "raw") == validator_errors(demo / "derivatives") == []
    made = sorted(name for name, content in contents(demo / "derivatives").items() if content and "sub-02" not in name)
    assert made == (Path(__file__).parents[1] / "expected_outputs.txt").read_text().split()


def test_modulation_keeps_volume_and_smoothing_keeps_tissues_apart(demo):
    out = demo / "derivatives"
    for tissue, r1 in (("GM", 0.61), ("WM", 1.04)):
        native, modulated = load(out, f"label-{tissue}_probseg"), load(out, f"{SPACE}_label-{tissue}_desc-mod_probseg")
        assert modulated.sum() == pytest.approx(native.sum(), rel=0.02)
        smooth = load(out, f"{SPACE}_desc-{tissue}smooth_R1map")
        (mask,) = out.glob(f"tpl-*/anat/*label-{tissue}_desc-group_mask.nii.gz")
        assert np.nanmedian(smooth[nib.load(mask).get_fdata() > 0]) == pytest.approx(r1, rel=0.08)
        assert np.isnan(smooth[0, 0, 0])


def test_changed_maps_are_noticed_and_a_constant_stays_constant(copy, tmp_path, caplog):
    raw, out = copy
    path = out / "sub-01/anat/sub-01_R1map.nii.gz"
    nib.Nifti1Image(np.full(nib.load(path).shape, 0.8, "f4"), nib.load(path).affine).to_filename(path)
    untouched = (out / f"sub-02/anat/sub-02_{SPACE}_R1map.nii.gz").stat().st_mtime_ns
    assert run(raw, out, "group", *COARSE) == 0
    assert (out / f"sub-02/anat/sub-02_{SPACE}_R1map.nii.gz").stat().st_mtime_ns == untouched
    smooth = load(out, f"{SPACE}_desc-GMsmooth_R1map")
    np.testing.assert_allclose(smooth[np.isfinite(smooth)], 0.8, rtol=1e-4)

    halves = np.array([1, 2]).reshape(2, 1, 1)
    save(tmp_path / "atlas", halves, nib.affines.from_matvec(np.diag([100, 300, 300]), [-50, 0, 0]))
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\t=left\n2\tright\n")
    assert (
        run(raw, out, "group", *COARSE, "--atlas", tmp_path / "atlas.nii.gz", "--tspoon", "--participant-label", "01")
        == 0
    )
    regions, tissues = table(out / "group/regions.tsv"), table(out / "group/tissue.tsv")
    assert [(row["name"], row["tissue"], row["R1map"]) for row in regions[:2]] == [
        ("'=left", "GM", "0.8"),
        ("right", "GM", "0.8"),
    ]
    assert sum(float(row["volume_ml"]) for row in regions[:2]) == pytest.approx(
        float(tissues[0]["volume_ml"]), rel=0.02
    )


def test_regions_are_alike_in_native_and_template_space(demo):
    out = demo / "derivatives"
    native, warped = (
        {(row["name"], row["hemisphere"], row["tissue"]): row for row in reversed(table(out / path))}
        for path in ("sub-01/anat/sub-01_atlas-DK_regions.tsv", "group/regions.tsv")
    )
    assert 0.6 < float(native["superiorfrontal", "L", "GM"]["R1map"]) < 0.7  # grey matter's 0.61, with partial volume
    for key in (("putamen", "R", "all"), ("superiorfrontal", "L", "GM")):
        for column, tolerance in (("volume_ml", 0.15), ("R1map", 0.05)):
            assert float(warped[key][column]) == pytest.approx(float(native[key][column]), rel=tolerance)
    assert sidecar(out, "atlas-DK_regions")["R1map"]["Units"] == "1/s"
    assert sidecar(out, "qc")["Lesions"]["VolumeML"] < 1


def test_a_new_lesion_mask_is_noticed_and_kept_out_of_the_tissues(copy):
    raw, out = copy
    white = nib.load(out / "sub-01/anat/sub-01_label-WM_probseg.nii.gz")
    deepest = np.unravel_index(ndimage.gaussian_filter(white.get_fdata(), 3).argmax(), white.shape)
    mask = np.linalg.norm(np.moveaxis(np.indices(white.shape), 0, -1) - deepest, axis=-1) < 4
    save(raw / "sub-01/anat/sub-01_label-lesion_roi", mask, white.affine)
    assert run(raw, out, "participant", "--participant-label", "01", "--skip-bids-validation") == 0
    with drawing_figures():
        assert run(raw, out, "group", *COARSE) == 0
    assert (load(out, "dseg")[mask] == 7).all()
    assert (load(out, "label-GM_probseg") + load(out, "label-WM_probseg"))[mask].max() < 0.01
    lesions = sidecar(out, "qc")["Lesions"]
    assert lesions == {"Source": "mask", "VolumeML": pytest.approx(mask.sum() * 0.027), "Count": 1}
    assert float(table(out / "group/qc.tsv")[0]["lesion_ml"]) == pytest.approx(lesions["VolumeML"], rel=1e-3)
    (frequency,) = out.glob("tpl-*/anat/*label-lesion_desc-mean_probseg.nii.gz")
    assert nib.load(frequency).get_fdata().max() == pytest.approx(0.5)
    assert np.isnan(load(out, f"{SPACE}_desc-WMsmooth_R1map")[load(out, f"{SPACE}_label-lesion_probseg") > 0.9]).any()
    assert "Where lesions are frequent" in (out / "group.html").read_text()


def test_group_segments_maps_only_results_and_new_maps_withdraw_the_old_warped_ones(copy):
    raw, out = copy
    one = ("--participant-label", "01")
    earlier = load(out, "label-WM_probseg")
    assert run(raw, out, "participant", *one, "--maps-only", "--skip-bids-validation") == 0
    assert not [*out.glob("sub-01/anat/*space-*"), *out.glob("sub-01/anat/*probseg*")]
    assert run(raw, out, "group", *one, *COARSE) == 0
    assert np.corrcoef(load(out, "label-WM_probseg").ravel(), earlier.ravel())[0, 1] > 0.98
    assert np.isfinite(load(out, f"{SPACE}_desc-WMsmooth_M0map")).any()


def test_a_subject_with_only_a_t1w_image_is_segmented_and_its_callosum_gathered(shared, tmp_path, with_figures):
    flags = ("--participant-label", "xa30", "--skip-bids-validation", "--callosum", *COARSE)
    for level in ("participant", "group"):
        assert run(shared / "data/heads", tmp_path, level, *flags) == 0
    assert 400 < sidecar(tmp_path, "callosum", "sub-xa30")["area_mm2"] < 900
    assert [row["tissue"] for row in table(tmp_path / "group/tissue.tsv")] == ["GM", "WM", "CSF"]
    assert list(tmp_path.glob("group/callosum*.tsv"))
    assert validator_errors(tmp_path) == []


def test_maps_from_another_program(demo, tmp_path):
    """As the hMRI toolbox leaves them: clipped, zero where they failed, noise in the air, and nothing beside them."""
    for name, source, ceiling in (("R1map", "R1map", 2), ("MTsat", "MTsat", 5), ("FA", "MTRmap", 50)):
        image = nib.load(demo / f"derivatives/sub-01/anat/sub-01_{source}.nii.gz")
        data = np.nan_to_num(image.get_fdata()).clip(0, ceiling)
        save(tmp_path / f"theirs/sub-01/anat/sub-01_{name}", data, image.affine, PatientName="SENTINEL")
    out = tmp_path / "out"
    assert run(demo / "raw", out, "group", "--derivatives", tmp_path / "theirs", *COARSE) == 0
    assert load(out, "label-GM_probseg").sum() == pytest.approx(
        load(demo / "derivatives", "label-GM_probseg").sum(), rel=0.05
    )
    assert sidecar(out, f"{SPACE}_FA")["Sources"] == ["bids:maps:sub-01/anat/sub-01_FA.nii.gz"]
    assert not any(content and b"SENTINEL" in content for content in contents(out).values())
    assert validator_errors(out) == []


def test_a_study_template_aligns_subjects_better_and_can_be_reused(copy):
    raw, out = copy

    def overlap():
        masks = [load(out, f"{SPACE}_label-GM_probseg", subject) > 0.5 for subject in SUBJECTS]
        return np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in itertools.combinations(masks, 2)])

    direct = overlap()
    assert run(raw, out, "group", *COARSE, "--normalization", "study") == 0
    assert overlap() > direct
    assert load(out, f"{SPACE}_label-WM_desc-mod_probseg").sum() == pytest.approx(
        load(out, "label-WM_probseg").sum(), rel=0.02
    )
    (saved,) = out.glob("tpl-*/anat/*_studytemplate.nii.gz")
    template = saved.read_bytes()
    assert run(raw, out, "group", *COARSE, "--study-template", saved, "--participant-label", "02") == 0
    assert overlap() > direct
    assert saved.read_bytes() == template
    assert validator_errors(out) == []


def test_statistics_find_a_planted_effect_and_refuse_a_bad_design(demo, tmp_path, capsys):
    """Twelve copies of one subject, each with its own smooth noise; the patients lose R1 on the left."""
    out, rng, rows = tmp_path / "out", np.random.default_rng(0), ["participant_id\tgroup\tage\tcopy"]
    r1 = nib.load(demo / "derivatives/sub-01/anat/sub-01_R1map.nii.gz")
    left = nib.affines.apply_affine(r1.affine, np.moveaxis(np.indices(r1.shape), 0, -1))[..., 0] < -30
    warp = read_warp(*transform_paths(demo / "derivatives", {"sub": "01"}, DEFAULT_SPACE))
    for n in range(1, 13):
        anat = out / f"sub-{n:02}/anat"
        save(
            anat / f"sub-{n:02}_R1map",
            r1.get_fdata() * (1 - 0.2 * left * (n % 2)) + rng.normal(0, 0.03, r1.shape),
            r1.affine,
        )
        for path in (demo / "derivatives/sub-01/anat").glob("sub-01_label*"):
            shutil.copy(path, anat / path.name.replace("sub-01", f"sub-{n:02}"))
        write_coarse(warp, out, {"sub": f"{n:02}"})
        group = "<script>x</script>" if n % 2 else "control"
        rows.append(f"sub-{n:02}\t{group}\t{'n/a' if n == 12 else rng.integers(20, 70)}\t{group}")
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/participants.tsv").write_text("\r\n".join(rows) + "\r\n\r\n", "utf-16")
    flags = ("--output-resolution", 6, "--nprocs", 1, "--permutations", 200, "--test", "group", "--model")
    assert run(tmp_path / "raw", out, "group", *flags, "group + copy") == 2
    assert run(tmp_path / "raw", out, "group", *flags, "group + age") == 0
    logp = nib.load(out / "group/stats/group_GM_R1map_logp.nii.gz")
    found = nib.affines.apply_affine(logp.affine, np.argwhere(logp.get_fdata() > 1.3))
    assert len(found) > 100
    assert found[:, 0].max() < -10
    assert float(table(out / "group/stats/group_clusters.tsv")[0]["mean_effect"]) < -0.08
    page = (out / "group.html").read_text()
    assert "on 11 subjects" in page
    assert "&lt;script&gt;x" in page
    assert "<script>x" not in page
    assert run(tmp_path / "raw", out, "group", *flags, "group", "--quiqi") == 1
    assert "--quiqi needs the motion index" in (out / "group.html").read_text()

    assert run(tmp_path / "raw", out, "group", *flags, "group + age", "--tfce") == 0
    assert (nib.load(out / "group/stats/group-2_GM_R1map_logp.nii.gz").get_fdata() > 1.3).sum() > len(found)


def test_visits_share_a_warp_and_a_change_is_found(with_figures, demo, tmp_path, monkeypatch):
    """Eight copies of one subject lie down twice, and each visit's own warp is a little off. Four lose R1."""
    monkeypatch.setattr("bids_qmri.workflows.group.statistics.make_figures", lambda *arguments: None)
    out, rng, source = tmp_path / "out", np.random.default_rng(0), demo / "derivatives"
    r1 = nib.load(source / "sub-01/anat/sub-01_R1map.nii.gz")
    tissues = {tissue: load(source, f"label-{tissue}_probseg") for tissue in ("GM", "WM", "CSF")}
    left = nib.affines.apply_affine(r1.affine, np.moveaxis(np.indices(r1.shape), 0, -1))[..., 0] < -30
    warp = read_warp(*transform_paths(source, {"sub": "01"}, DEFAULT_SPACE))

    def rigid(size):
        return nib.affines.from_matvec(
            Rotation.from_rotvec(rng.normal(0, size, 3), degrees=True).as_matrix(), rng.normal(0, size, 3)
        )

    poses = {}
    for n, visit in itertools.product(range(1, 9), ("pre", "post")):
        entities, pose = {"sub": f"{n:02}", "ses": visit}, poses.setdefault((n, visit), rigid(5))
        start = out / f"sub-{n:02}/ses-{visit}/anat/sub-{n:02}_ses-{visit}"
        values = r1.get_fdata() * (1 + n / 50) * (1 - 0.2 * left * (n % 2) * (visit == "post"))
        save(Path(f"{start}_R1map"), values + rng.normal(0, 0.01, r1.shape), pose @ r1.affine)
        for tissue, fractions in tissues.items():
            save(Path(f"{start}_label-{tissue}_probseg"), fractions, pose @ r1.affine)
        write_coarse(Warp(pose @ rigid(1) @ warp.affine, warp.forward, warp.backward), out, entities)
    (tmp_path / "raw").mkdir()
    rows = "".join(f"{n};{'patient' if n % 2 else 'control'}\n" for n in range(1, 9))
    (tmp_path / "raw/participants.tsv").write_text(f"participant_id;group\n{rows}")
    halves = np.array([1, 2]).reshape(2, 1, 1)
    save(tmp_path / "atlas", halves, nib.affines.from_matvec(np.diag([100, 300, 300]), [-50, 0, 0]))
    (tmp_path / "atlas.tsv").write_text("Index\tName\n1\tleft\n2\tright\n")
    flags = ("--model", "group * session", "--test", "group:session", "--atlas", tmp_path / "atlas.nii.gz")
    assert run(tmp_path / "raw", out, "group", *flags, "--output-resolution", 8, "--nprocs", 1) == 0

    pre, post = (read_warp(*transform_paths(out, {"sub": "01", "ses": v}, "longitudinal")) for v in ("pre", "post"))
    np.testing.assert_array_equal(pre.forward.data, post.forward.data)
    miss = np.linalg.inv(poses[1, "pre"]) @ pre.affine - np.linalg.inv(poses[1, "post"]) @ post.affine
    assert np.linalg.norm(miss @ [50, -50, 40, 1]) < 0.3
    assert not Ledger(out, "sub-01").records()["sub-01_visits"].warnings
    assert {row["region"] for row in table(out / "group/stats/group-session_clusters.tsv")} == {"left"}
    means = [float(r["R1map"]) for r in table(out / "group/regions.tsv") if (r["name"], r["tissue"]) == ("left", "WM")]
    change = -np.diff(np.reshape(means, (8, 2)))[:, 0]  # "post" is listed first
    tested = {(row["name"], row["tissue"]): row for row in table(out / "group/stats/group-session_regions.tsv")}
    expected = stats.ttest_ind(change[::2], change[1::2], equal_var=False).statistic
    assert float(tested["left", "WM"]["statistic"]) == pytest.approx(expected, rel=1e-3)
    assert float(tested["left", "WM"]["p_fwe"]) < 0.05 < float(tested["right", "WM"]["p_fwe"])
    repeats = {(row["region"], row["tissue"]): row for row in table(out / "group/reliability.tsv")}
    assert float(repeats["right", "WM"]["cv_percent"]) < 0.5 < float(repeats["left", "WM"]["cv_percent"])
    assert float(repeats["right", "WM"]["icc"]) > 0.98
    page = (out / "group.html").read_text()
    assert "control (4), patient (4)" in page and "Reliability between visits" in page
    for path in out.glob("group/**/*.tsv"):
        described = json.loads(path.with_suffix(".json").read_text())
        assert list(described) == list(table(path)[0])
        assert all(words["Description"] != column.replace("_", " ") for column, words in described.items())


@pytest.mark.parametrize(("growth", "warned"), [(1.01, False), (1.12, True)])
def test_a_head_that_one_warp_cannot_serve_is_noticed(growth, warned):
    white = default_template().priors["WM"]
    members = [SimpleNamespace(scan=SimpleNamespace(name=name)) for name in ("ses-1", "ses-2")]
    findings = Findings("visits")
    grown = white.moved(np.diag([growth, growth, growth, 1]))
    _check_same_brain(members, [white, grown], [Warp(np.eye(4), white, white)] * 2, findings)
    assert any("--separate-visits" in warning for warning in findings.warnings) == warned


def test_a_full_disk_costs_no_earlier_result(copy, monkeypatch):
    raw, out = copy
    earlier = contents(out / "group") | contents(out / "sub-02")
    work = normalisation._normalise

    def full_at_the_second(member, *arguments):
        if member.subject == "sub-02":
            raise OSError(errno.ENOSPC, "No space left on device")
        work(member, *arguments)

    monkeypatch.setattr(normalisation, "_normalise", full_at_the_second)
    assert run(raw, out, "group", *COARSE, "--overwrite") == 1
    assert contents(out / "group") | contents(out / "sub-02") == earlier
    assert "those of an earlier run" in (out / "group.html").read_text()


def test_headers_say_which_space_an_image_is_in(demo):
    for path in demo.glob("derivatives/**/*.nii.gz"):
        header = nib.load(path).header
        assert header["sform_code"] == header["qform_code"] == (4 if DEFAULT_SPACE in path.name else 1)


def test_a_cached_template_file_wins_over_placeholders(tmp_path, monkeypatch):
    """The brain mask has no res- entity, and the T1w is cached at 1 mm only."""
    files = {("T1w", 2): "empty", ("T1w", 1): "t1w.nii", ("mask", None): "mask.nii"}
    (tmp_path / "empty").touch()
    write_image(default_template().t1w, tmp_path / "t1w.nii")
    write_image(default_template().brain, tmp_path / "mask.nii")

    def listed(name, suffix, resolution=0, **query):
        return [tmp_path / files[suffix, resolution]] if (suffix, resolution) in files else []

    def offline(name, **query):
        if listed(name, **query):
            raise ConnectionError
        return []

    monkeypatch.setitem(sys.modules, "templateflow", SimpleNamespace(api=SimpleNamespace(ls=listed, get=offline)))
    np.testing.assert_array_equal(load_template("Cached").t1w.data, default_template().t1w.data)


def test_another_template_comes_from_templateflow_and_an_uncached_one_is_explained(copy, tmp_path, monkeypatch, capsys):
    """A stand-in for TemplateFlow that holds the embedded template moved 10 mm up, without priors."""
    template, lift = default_template(), nib.affines.from_matvec(np.eye(3), [0, 0, 10])
    for suffix, image in (("T1w", template.t1w), ("mask", template.brain)):
        write_image(image.moved(lift), tmp_path / f"{suffix}.nii.gz")

    def get(name, suffix, **query):
        if name != "Lifted":
            raise ConnectionError
        return [] if suffix == "probseg" else tmp_path / f"{suffix}.nii.gz"

    monkeypatch.setitem(
        sys.modules, "templateflow", SimpleNamespace(api=SimpleNamespace(get=get, ls=lambda *_, **__: []))
    )
    (raw, out), flags = copy, (*COARSE, "--participant-label", "01", "--template")
    assert run(raw, out, "group", *flags, "MNI152NLin6Asym") == 2
    assert "not in the TemplateFlow cache" in capsys.readouterr().err
    before = ndimage.center_of_mass(load(out, f"{SPACE}_label-WM_probseg"))
    assert run(raw, out, "group", *flags, "Lifted") == 0
    after = ndimage.center_of_mass(load(out, "space-Lifted_label-WM_probseg"))
    np.testing.assert_allclose(3 * np.subtract(after, before), [0, 0, 10], atol=1)
    assert not list(out.glob(f"sub-01/anat/*{SPACE}_R1map*"))
    assert validator_errors(out) == []


def test_outliers_are_far_from_the_median():
    assert _outlying(np.array([1, 1.1, 0.9, 1.05, np.nan, 0.97, 2]), "x").tolist() == [False] * 6 + [True]
    assert _outlying(np.array([1, 1.1, 0.9, 1.05, 0.97, 0.1, 2]), "mdi_PDw").tolist() == [False] * 6 + [True]


@pytest.mark.parametrize("fault", ["misregistered", "B1"])
def test_faults_are_flagged_at_the_top_of_the_report(copy, fault):
    raw, out = copy
    for path in raw.glob("sub-01/anat/*T1w*.gz") if fault == "misregistered" else []:
        image = nib.load(path)
        nib.Nifti1Image(np.roll(image.dataobj, 5, 1), image.affine).to_filename(path)
    b1 = nib.load(out / "sub-01/fmap/sub-01_TB1map.nii.gz")
    save(raw / "sub-01/fmap/sub-01_TB1map", b1.get_fdata() * (1.4 if fault == "B1" else 1), b1.affine)
    assert (
        run(
            raw, out, "participant", "--participant-label", "01", "--b1", "map", "--maps-only", "--skip-bids-validation"
        )
        == 0
    )
    verdict = (out / "sub-01.html").read_text().partition('id="verdict"')[2].partition("</section>")[0]
    assert 'class="warned"' in verdict
    assert fault in verdict


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_reports_open_offline_without_errors(demo):
    out, problems = demo / "derivatives", []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        ).new_page()
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", problems.append)
        page.on("request", lambda request: request.url.endswith(".html") or problems.append(request.url))
        page.goto((out / "group.html").as_uri())
        for expected in (["sub-01", "sub-02"], ["sub-02", "sub-01"]):
            page.get_by_role("button", name="scan").click()
            assert page.locator("#qc td:first-child").all_inner_texts() == expected
        assert page.evaluate("[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)")
        assert "Motion degradation index of the PDw scan" in page.locator("dl").first.inner_text()
        dot = page.locator("#distributions circle[data-scan=sub-01]").last
        dot.hover()
        assert page.locator("#pointed").inner_text().startswith("sub-01: ")
        for least_pictures in (3, 8):
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) >= least_pictures
            assert min(widths) > 500
            if least_pictures == 3:
                dot.click()
                page.wait_for_url("**/sub-01.html")
        assert page.locator("#verdict").inner_text().startswith("Finished")
    assert problems == []
    assert (out / "sub-01.html").stat().st_size < 5e6
    citation = (out / "logs/CITATION.md").read_text()
    assert "spin and stimulated echoes" in citation
    assert "UNICORT" not in citation
    assert "@article{lutti2010" in (out / "logs/CITATION.bib").read_text()
