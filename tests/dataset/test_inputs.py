"""Datasets as labs have them: each quirk gives the right maps, or a message that names the cause."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.studies import (
    AFFINE,
    AMPLITUDE,
    B1,
    R1,
    R2STAR,
    SATURATION,
    SHAPE,
    edit,
    flash,
    load,
    maps_only,
    save,
    sidecar,
    write_mpm,
)


@pytest.fixture
def raw(tmp_path):
    return tmp_path / "raw data é"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "结果 out"


def assert_logged(caplog, pattern):
    assert re.search(pattern, caplog.text), caplog.text


def assert_right_maps(out, prefix="", tolerance=1e-3):
    np.testing.assert_allclose(load(out, f"{prefix}R1map"), R1, rtol=tolerance)
    np.testing.assert_allclose(load(out, f"{prefix}R2starmap"), R2STAR, rtol=tolerance)
    np.testing.assert_allclose(load(out, f"{prefix}M0map"), AMPLITUDE, rtol=tolerance)
    np.testing.assert_allclose(load(out, f"{prefix}MTsat"), 100 * SATURATION, rtol=0.03 + tolerance)


@pytest.mark.parametrize("method", ["map", "afi", "dam", "tfl", "rfm", "epi"])
def test_every_transmit_method(raw, out, method):
    write_mpm(raw, b1=method)
    assert maps_only(raw, out, "--b1-fwhm", 0) == 0
    np.testing.assert_allclose(load(out, "TB1map"), 100 * B1, atol=0.4)
    assert_right_maps(out, tolerance=8e-3)
    assert sidecar(out, "R1map")["CorrectionsApplied"]["TransmitField"].startswith(method)


REFUSALS = {
    "TR in ms": ("map", "T1w_echo-2", {"RepetitionTimeExcitation": 25}, "RepetitionTimeExcitation is 25.*write 0.025"),
    "one AFI TR": ("afi", "TB1AFI", {"RepetitionTimeExcitation": 0.025}, "same RepetitionTimeExcitation.*ratio"),
    "MT state": ("map", "PDw", {"MTState": True}, "mt-off, but MTState"),
    "underscore": ("map", "T1w", {"FlipAngle": "337_5"}, "FlipAngle is '337_5'"),
    "zero angles": ("epi", "TB1EPI", {"FlipAngle": 0}, "TB1EPI.*FlipAngle is 0"),
    "equal angles": ("epi", "TB1EPI", {"FlipAngle": 90}, "12 images have its FlipAngle"),
    "one echo time": ("map", "PDw_echo-2", {"EchoTime": 0.0022}, "two files for one echo"),
    "TE beyond TR": ("map", "PDw_echo-2", {"EchoTime": 0.03}, "EchoTime 0.03 is not below"),
    "no echo time": ("map", "MTw_echo-3", {"EchoTime": None}, "MTw_echo-3.*EchoTime is missing"),
    "one odd angle": ("map", "PDw_echo-3", {"FlipAngle": 9}, "one contrast by name"),
    "roles": ("map", "T1w", {"FlipAngle": 3}, "unlike its name"),
    "SSFP": ("map", "MPM", {"PulseSequenceType": "bSSFP"}, "SSFP"),
    "readout angle": ("tfl", "famp", {"FlipAngle": 8}, "preparation angle"),
    "not double": ("dam", "flip-2_TB1DAM", {"FlipAngle": 100}, "twice that"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_wrong_sidecars_stop_before_anything_is_computed(raw, out, caplog, case):
    method, pattern, changes, message = REFUSALS[case]
    write_mpm(raw, b1=method)
    edit(raw, pattern, **changes)
    assert maps_only(raw, out) == 2
    assert_logged(caplog, message)
    assert not list(out.rglob("*.nii.gz"))


CONTRADICTIONS = {
    "reversed": ("epi", "TB1EPI", {"FlipAngle": lambda angle: 180 - angle}, "FlipAngle values reversed"),
    "doubled": ("epi", "TB1EPI", {"FlipAngle": lambda angle: 2 * angle}, "median is 50 %.*doubled"),
    "swapped AFI": ("afi", "TB1AFI", {"RepetitionTimeExcitation": lambda time: 0.12 - time}, "must be the brighter"),
    "far from nominal": ("tfl", "famp", {"FlipAngle": 45}, "outside 60 to 140"),
}


@pytest.mark.parametrize("case", CONTRADICTIONS)
def test_images_that_contradict_their_sidecars_stop_the_collection(raw, out, caplog, case):
    method, pattern, changes, message = CONTRADICTIONS[case]
    write_mpm(raw, b1=method)
    edit(raw, pattern, **changes)
    assert maps_only(raw, out) == 1
    assert_logged(caplog, message)
    assert not list(out.rglob("*.nii.gz"))


def test_a_transmit_map_given_as_a_ratio_is_recognised_and_tenths_are_refused(raw, out, caplog):
    write_mpm(raw)
    save(raw / "sub-01/fmap/sub-01_TB1map", B1)
    assert maps_only(raw, out) == 0
    assert_right_maps(out)
    assert "read as ratio" in sidecar(out, "TB1map")["CorrectionsApplied"]["TransmitField"]
    save(raw / "sub-01/fmap/sub-01_TB1map", 800 * B1)
    assert maps_only(raw, out) == 1
    assert_logged(caplog, "neither a ratio nor percent")


def test_a_transmit_map_elsewhere_is_not_applied(raw, out, caplog):
    write_mpm(raw)
    save(raw / "sub-01/fmap/sub-01_TB1map", 100 * B1, nib.affines.from_matvec(np.eye(3), [0, 0, 200]) @ AFFINE)
    assert maps_only(raw, out) == 1
    assert_logged(caplog, "TB1map.nii.gz does not overlap")


def test_two_files_for_one_echo(raw, out, caplog):
    echo = next(write_mpm(raw).glob("*T1w_echo-2*.gz"))
    nib.load(echo).to_filename(echo.with_suffix(""))
    assert maps_only(raw, out) == 2
    assert_logged(caplog, r"T1w_echo-2\S*nii and \S*nii.gz are two files for one echo")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_sidecars_as_people_save_them(raw, out, encoding):
    write_mpm(raw)
    for path in raw.glob("sub-01/anat/*.json"):
        content = {key: str(value) for key, value in json.loads(path.read_text()).items()} | {
            "InstitutionName": "Zürich"
        }
        content["RepetitionTime"] = content.pop("RepetitionTimeExcitation")
        path.write_bytes(json.dumps(content, indent=1, ensure_ascii=False).replace("\n", "\r\n").encode(encoding))
    assert maps_only(raw, out) == 0
    assert_right_maps(out)
    written = sidecar(out, "R1map")
    assert (written["Manufacturer"], written["MagneticFieldStrength"]) == ("SIEMENS", 3)
    assert written["RepetitionTimeReadFrom"] == ["RepetitionTime"]
    assert "InstitutionName" not in written


def test_inheritance_and_recorded_overrides(raw, out, tmp_path, capsys):
    write_mpm(raw)
    edit(raw, "MPM", RepetitionTimeExcitation=None)
    edit(raw, "T1w", FlipAngle=200)
    (raw / "MPM.json").write_text('{"RepetitionTimeExcitation": 0.0237, "FlipAngle": 45}')
    (raw / "sub-01/sub-01_flip-02_MPM.json").write_text('{"RepetitionTimeExcitation": 0.0187}')
    (tmp_path / "fix.toml").write_text('["*_acq-T1w_*"]\nFlipAngle = 20\n')
    assert maps_only(raw, out, "--metadata", tmp_path / "fix.toml") == 0
    assert_right_maps(out)
    assert list(sidecar(out, "R1map")["MetadataOverrides"].values()) == [{"FlipAngle": 20}] * 4
    (tmp_path / "fix.toml").write_text('["*_acq-T1w_*"]\nFlipangle = 20\n')
    assert maps_only(raw, out, "--metadata", tmp_path / "fix.toml") == 2
    assert "Did you mean FlipAngle?" in capsys.readouterr().err


def test_axis_order_grids_slopes_nans_and_a_wrong_qform(raw, out):
    anat = write_mpm(raw)
    for path in anat.glob("*T1w*.gz"):
        turned = nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]])
        stored = nib.Nifti1Image(
            np.pad(turned.get_fdata(), [(0, 3), (0, 0), (0, 1)], "edge"), turned.affine, dtype="i2"
        )
        stored.set_qform(np.eye(4), 1, update_affine=False)
        stored.to_filename(path)
    holed = flash(6, 0.0237, 0.0047)
    holed[3, 4, 5] = np.nan
    nib.Nifti1Image(holed, AFFINE).to_filename(next(anat.glob("*PDw_echo-2*.gz")))
    assert maps_only(raw, out) == 0
    assert_right_maps(out)
    assert "sform was used" in str(sidecar(out, "qc")["Warnings"])


def test_echoes_in_one_file_and_a_single_slice(raw, out, caplog):
    times = [0.004, 0.008, 0.013]
    echoes = np.stack([flash(15, 0.03, time)[:, :, 4:5] for time in times], -1)
    save(raw / "sub-01/anat/sub-01_MEGRE", echoes, EchoTime=times)
    assert maps_only(raw, out) == 0
    np.testing.assert_allclose(load(out, "R2starmap"), R2STAR[:, :, 4:5], rtol=1e-4)
    edit(raw, "MEGRE", EchoTime=times[:2])
    assert maps_only(raw, out) == 2
    assert_logged(caplog, "holds 3 volume.*describes 2")


@pytest.mark.parametrize(
    ("damage", "reason"), [("empty", "is empty"), ("cut", "is truncated"), ("link", "link to nothing")]
)
def test_damaged_images_are_named(raw, out, caplog, damage, reason):
    path = next(write_mpm(raw).glob("*MTw_echo-3*.gz"))
    path.write_bytes(path.read_bytes()[: 900 * (damage == "cut")])
    if damage == "link":
        path.unlink()
        path.symlink_to("../../.git/annex/objects/gone")
    assert maps_only(raw, out) != 0
    assert_logged(caplog, f"MTw_echo-3.* {reason}")
    assert str(raw) not in (out / "sub-01.html").read_text()


def test_sessions_protocols_and_unknown_entities_stay_apart(raw, out):
    write_mpm(raw, session="a")
    write_mpm(raw, session="b", entities="rec-dis2d_")
    write_mpm(raw, session="b", entities="bp-cspine_")
    assert maps_only(raw, out) == 0
    for prefix in ("ses-a_", "ses-b_rec-dis2d_", "ses-b_acq-bpcspine_"):
        assert_right_maps(out, prefix)


def test_old_names_take_their_roles_from_the_sidecars(raw, out):
    for path in write_mpm(raw).iterdir():
        contrast, echo = path.name.split("_")[1:3]
        path.rename(path.with_name(f"sub-01_part-mag_{echo}_acq-mfc{contrast[4:]}_MPM.{path.name.partition('.')[2]}"))
    assert maps_only(raw, out) == 0
    assert_right_maps(out, "acq-mfc_")


def test_several_transmit_maps_need_a_choice(raw, out, caplog, tmp_path):
    write_mpm(raw)
    save(raw / "sub-01/fmap/sub-01_acq-other_TB1map", 80 * B1, IntendedFor="PDw, T1w, MTw")
    assert maps_only(raw, out) == 2
    assert_logged(caplog, "could each belong to")
    (tmp_path / "filter.json").write_text('{"tb1map": {"acquisition": null}}')
    assert maps_only(raw, out, "--bids-filter-file", tmp_path / "filter.json") == 0
    assert_right_maps(out)
    edit(raw, "01_TB1map", IntendedFor="anat/sub-01_acq-PDw_echo-1_flip-1_mt-off_MPM.nii")
    assert maps_only(raw, tmp_path / "second") == 0
    assert_right_maps(tmp_path / "second")


def test_missing_contrasts_give_the_maps_that_are_possible(raw, out):
    for path in write_mpm(raw).glob("*T1w*"):
        path.unlink()
    assert maps_only(raw, out) == 0
    assert {path.name for path in out.glob("sub-01/anat/sub-01_[A-Z]*.gz")} == {
        "sub-01_R2starmap.nii.gz",
        "sub-01_MTRmap.nii.gz",
    }
    np.testing.assert_allclose(load(out, "MTRmap"), 100 * (1 - flash(6, 0.0237, mt=True) / flash(6, 0.0237)), rtol=1e-3)


@pytest.mark.parametrize("mode", ["per-contrast", "relative"])
def test_receive_fields_that_differ_between_contrasts_are_removed(raw, out, mode):
    anat, ramp = write_mpm(raw), np.indices(SHAPE)[0] / SHAPE[0]
    for contrast, gain in (("PDw", 1 + 0 * ramp), ("T1w", 1.2 - 0.3 * ramp), ("MTw", 0.8 + 0.2 * ramp)):
        for path in anat.glob(f"*{contrast}*.gz"):
            nib.Nifti1Image(nib.load(path).get_fdata() * gain, AFFINE).to_filename(path)
        save(raw / f"sub-01/fmap/sub-01_acq-head{contrast}_RB1COR", AMPLITUDE * gain)
        if mode == "per-contrast":
            save(raw / f"sub-01/fmap/sub-01_acq-body{contrast}_RB1COR", AMPLITUDE)
    assert maps_only(raw, out, "--rb1-fwhm", 0) == 0
    assert_right_maps(out)
    assert sidecar(out, "R1map")["CorrectionsApplied"]["ReceiveField"].startswith(mode)


def test_spoiling_correction_needs_its_inputs_and_then_follows_the_published_coefficients(raw, out, caplog):
    write_mpm(raw)
    edit(raw, "MPM", RepetitionTimeExcitation=0.025)
    edit(raw, "T1w", FlipAngle=21)
    assert maps_only(raw, out, "--spoiling-correction") == 2
    assert_logged(caplog, "SpoilingRFPhaseIncrement")
    assert maps_only(raw, out) == 0
    apparent = load(out, "R1map")
    flags = (
        "--spoiling-phase-increment",
        137,
        "--spoiling-gradient-amplitudes",
        26,
        "--spoiling-gradient-durations",
        3.3876,
    )
    assert maps_only(raw, out, "--spoiling-correction", *flags) == 0
    t1 = np.polyval([19.6072, -26.8305, 13.7302], B1) / 1000 + np.polyval([-0.0485, 0.0496, 0.982], B1) / apparent
    np.testing.assert_allclose(load(out, "R1map"), 1 / t1, rtol=3e-4)


@pytest.mark.parametrize("flags", [("mppca",), ("lcpca", "--denoise-phase")])
def test_denoising_lowers_the_error_and_the_error_map_stays_an_upper_bound(raw, out, tmp_path, flags):
    rng = np.random.default_rng(0)
    for path in sorted(write_mpm(raw).glob("*.gz")):
        signal = nib.load(path).get_fdata() * np.exp(0.5j) + rng.normal(0, 20, SHAPE) + 20j * rng.normal(size=SHAPE)
        nib.Nifti1Image(abs(signal), AFFINE).to_filename(path)
        save(path.with_name(path.name.replace("_MPM.nii.gz", "_part-phase_MPM")), np.angle(signal), Units="rad")
    assert maps_only(raw, tmp_path / "plain") == maps_only(raw, out, "--denoise", *flags) == 0
    plain, denoised = (np.linalg.norm(load(each, "R2starmap") - R2STAR) for each in (tmp_path / "plain", out))
    assert denoised < 0.6 * plain
    errors = [np.median(load(each, "desc-error_R2starmap")) for each in (tmp_path / "plain", out)]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)


def test_two_runs_combine_by_their_errors_in_any_order(raw, out, tmp_path):
    for number in (1, 2):
        anat = write_mpm(raw, entities=f"run-{number}_", noise=8, seed=number)
    rng, spoiled = np.random.default_rng(3), np.indices(SHAPE)[0] < 5
    for path in sorted(anat.glob("*run-2*.gz")):
        nib.Nifti1Image(nib.load(path).get_fdata() * (1 + spoiled * rng.normal(0, 0.12)), AFFINE).to_filename(path)
    assert maps_only(raw, out) == 0
    first, second, combined = (load(out, f"{run}R1map") - R1 for run in ("run-1_", "run-2_", ""))
    clean = np.indices(SHAPE)[0] > 6
    assert np.linalg.norm(combined[spoiled]) < 0.5 * np.linalg.norm(((first + second) / 2)[spoiled])
    assert first[clean].std() / combined[clean].std() == pytest.approx(1.41, abs=0.12)
    assert (combined / load(out, "desc-error_R1map"))[clean].std() == pytest.approx(1.05, abs=0.15)
    swapped = shutil.copytree(raw, tmp_path / "swapped")
    for path in list(swapped.rglob("*run-1*")):
        path.rename(path.with_name(path.name.replace("run-1", "run-3")))
    assert maps_only(swapped, tmp_path / "other") == 0
    np.testing.assert_allclose(load(tmp_path / "other", "R1map") - R1, combined, atol=1e-5)


def test_inversion_recovery_and_spin_echo_collections(raw, out):
    for n, time in enumerate([0.05, 0.3, 0.7, 1.4, 3.0], 1):
        save(
            raw / f"sub-01/anat/sub-01_inv-{n}_IRT1",
            abs(AMPLITUDE * (1 - 1.9 * np.exp(-time * R1))),
            InversionTime=time,
        )
        save(raw / f"sub-01/anat/sub-01_echo-{n}_MESE", AMPLITUDE * np.exp(-time / 20 * R2STAR), EchoTime=time / 20)
    assert maps_only(raw, out) == 0
    np.testing.assert_allclose(load(out, "T1map"), 1 / R1, rtol=1e-3)
    np.testing.assert_allclose(load(out, "T2map"), 1 / R2STAR, rtol=1e-3)
