"""Real scans, against the hMRI toolbox's and qMRLab's results where there are any."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.processing import resample_from_to
from scipy import ndimage

from bids_qmri.fields.transmit import measure_scanner_map
from bids_qmri.imaging.nifti import read_volume
from tests.studies import load, maps_only, run, save, sidecar, validator_errors


@pytest.mark.parametrize(
    ("flags", "fit", "angles"), [((), "WLS1", "exact"), (("--r2star-fit", "ols", "--small-angle"), "OLS", "smallangle")]
)
def test_cube_matches_the_toolbox(shared, tmp_path, flags, fit, angles):
    cube = shared / "data/mpm-cube"
    assert maps_only(cube, tmp_path, *flags) == 0
    for ours, theirs in {
        "R2starmap": "R2s",
        "R1map": f"{angles}_R1",
        "M0map": f"{angles}_A",
        "MTsat": f"{angles}_MTsat",
    }.items():
        expected = nib.load(cube / f"derivatives/hmri/{fit}_{theirs}.nii.gz").get_fdata()
        agreeing = np.isclose(load(tmp_path, ours), expected, rtol=1e-3, atol=0).mean()
        assert agreeing >= 0.9995


def test_stimulated_echo_map_matches_the_toolbox(shared, tmp_path):
    demo = shared / "data/hmri-demo"
    assert run(demo, tmp_path, "participant", "--skip-bids-validation") == 0
    expected, mask = (nib.load(demo / f"derivatives/hmri/{name}.nii.gz") for name in ("B1_final", "b0_brainmask"))
    depth = ndimage.distance_transform_edt(mask.get_fdata() > 0.5, mask.header.get_zooms())
    inside = (
        resample_from_to(nib.Nifti1Image((depth > 6).astype("f4"), mask.affine), expected, order=1).get_fdata() > 0.5
    )
    agreeing = (abs(load(tmp_path, "TB1map") - expected.get_fdata())[inside] < 2).mean()
    assert agreeing >= 0.97
    assert "Unwarping" in sidecar(tmp_path, "TB1map")["CorrectionsApplied"]


def test_reversed_angles_are_caught_on_real_scans(shared, tmp_path, caplog):
    tables = (f'["*flip-{n:02}_TB1EPI"]\nFlipAngle = {120 - 5 * n}\n' for n in range(1, 12))
    (tmp_path / "reversed.toml").write_text("".join(tables))
    assert maps_only(shared / "data/hmri-demo", tmp_path / "out", "--metadata", tmp_path / "reversed.toml") == 1
    assert "FlipAngle values reversed" in caplog.text


def test_double_angle_matches_qmrlab(shared, tmp_path):
    slices = shared / "data/slices"
    assert maps_only(slices, tmp_path, "--participant-label", "dam", "--b1-fwhm", 0) == 0
    signal = nib.load(slices / "sub-dam/fmap/sub-dam_flip-1_TB1DAM.nii.gz").get_fdata()
    inside, expected = signal > signal.max() / 3, nib.load(slices / "derivatives/qmrlab/dam_B1map.nii.gz").get_fdata()
    np.testing.assert_allclose(
        load(tmp_path, "TB1map", "sub-dam")[inside], 100 * expected.reshape(inside.shape)[inside], rtol=1e-4
    )


def test_tiny_intensities_give_the_same_r2star(shared, tmp_path):
    image = nib.load(shared / "data/megre-crop/Mag.nii")
    for label, scale in (("01", 1), ("02", 1e7)):
        save(
            tmp_path / f"raw/sub-{label}/anat/sub-{label}_MEGRE",
            scale * image.get_fdata(),
            EchoTime=[0.004, 0.008, 0.012],
        )
    assert maps_only(tmp_path / "raw", tmp_path / "out") == 0
    tiny, large = (load(tmp_path / "out", "R2starmap", subject) for subject in ("sub-01", "sub-02"))
    np.testing.assert_allclose(tiny, large, rtol=1.3e-4, atol=2e-3)  # each is rounded when stored
    assert 10 < np.nanmedian(tiny) < 60


@pytest.mark.slow
def test_whole_brain_through_both_levels(shared, tmp_path):
    for level in ("participant", "group"):
        assert run(shared / "data/mts-brain", tmp_path, level, "--output-resolution", 2) == 0
    quality = sidecar(tmp_path, "qc")
    assert 900 < quality["VolumesML"]["GM"] + quality["VolumesML"]["WM"] < 1500
    assert all(quality["Medians"][name]["WM"] > 1.4 * quality["Medians"][name]["GM"] for name in ("MTsat", "R1map"))
    assert quality["TemplateDice"] > 0.75
    assert sidecar(tmp_path, "R1map")["CorrectionsApplied"]["TransmitField"].startswith("unicort")
    assert "TransmitField" in sidecar(tmp_path, "MTsat")["CorrectionsNotApplied"]
    assert validator_errors(tmp_path) == []


def test_an_object_that_is_no_brain_keeps_its_maps_and_says_so(shared, tmp_path):
    assert run(shared / "data/mpm-cube", tmp_path, "participant", "--no-coregistration", "--skip-bids-validation") == 0
    assert "No brain was found" in str(sidecar(tmp_path, "qc")["Warnings"])
    assert sidecar(tmp_path, "M0map")["CorrectionsNotApplied"]["PDCalibration"] == "no brain was found"
    assert not list(tmp_path.rglob("*probseg*"))


def test_a_7t_field_is_judged_in_the_cranium_and_not_the_neck(shared):
    field, head = (
        read_volume(shared / f"data/b1-7t/sub-01/fmap/sub-01_{n}.nii.gz") for n in ("TB1map", "acq-anat_TB1map")
    )
    raw = measure_scanner_map(field.with_data(8 * field.data), "tfl", np.deg2rad(80), head)
    assert np.median(raw.b1.data[raw.weight > 0]) < 0.6 and raw.median == pytest.approx(0.78, abs=0.08)


def test_ordinary_real_scans_draw_no_warning_on_the_floor(shared, tmp_path, warned):
    assert maps_only(shared / "data/megre-kidney", tmp_path) == 0
    assert "floor" not in warned()


def test_a_real_afi_slice_gives_the_field_of_the_closed_formula(shared, tmp_path):
    assert maps_only(shared / "data/afi-slice", tmp_path) == 0
    short, long = (load(shared / "data/afi-slice", f"acq-tr{n}_TB1AFI") for n in (1, 2))
    brain = ndimage.binary_erosion(short[..., 0] > short.max() / 4, iterations=5)[..., None]
    ratio = long[brain] / short[brain]
    difference = load(tmp_path, "TB1map")[brain] - np.degrees(np.arccos((5 * ratio - 1) / (5 - ratio))) / 0.6
    assert abs(np.median(difference)) < 1 and np.median(abs(difference)) < 3
