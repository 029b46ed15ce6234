"""Transmit maps that were computed elsewhere."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tests.ellipsoid import AFFINE, AMPLITUDE, B1, BODY, CORE, R1, SHAPE, Y, flash
from tests.studies import NO_BRAIN, load, run, sidecar


@pytest.mark.parametrize(
    ("scale", "keys", "words"),
    [
        (90, {"Units": "degree", "FlipAngle": 90}, ""),
        (800, {"Units": "0.1 deg", "FlipAngle": 80}, ""),
        (np.pi / 3, {"Units": "rad", "FlipAngle": 60}, ""),
        (1, {"Units": "arbitrary"}, ""),
        (100, {"Units": "p.u.", "FlipAngle": 90}, ""),
        (1, {"Units": "percent"}, "it was read as ratio"),
        (800, {"Units": "degrees", "FlipAngle": 80}, "it was read as tenths of a degree"),
    ],
)
def test_units_are_honoured(study, warned, scale, keys, words):
    study.b1_map(scale * B1 * BODY, **keys)
    assert study.run() == 0
    assert study.error("TB1map", 100 * B1) < 0.02
    assert words in warned() if words else warned() == ""


@pytest.mark.parametrize(
    ("scale", "keys", "status", "words"),
    [
        (90, {"Units": "degree"}, 1, "no FlipAngle says which angle"),
        (100, {"Units": "uT"}, 1, "Units is 'uT'"),
        (90, {"FlipAngle": 90}, 0, "closer to its FlipAngle"),
    ],
)
def test_units_that_cannot_be_settled_are_named(study, warned, scale, keys, status, words):
    study.b1_map(scale * B1 * BODY, **keys)
    assert study.run() == status
    assert words in warned()


@pytest.mark.parametrize("air", ["splines", "weak noise", "strong noise", "NaN"])
def test_the_air_has_no_say(study, warned, air):
    inside = 100 * B1 * BODY
    maps = {
        "splines": ndimage.shift(inside, 0.2, order=3),
        "weak noise": np.where(BODY, inside, study.noisy(0 * inside)),
        "strong noise": np.where(BODY, inside, study.rng.uniform(0, 400, SHAPE)),
        "NaN": np.where(BODY, inside, np.nan),
    }
    study.b1_map(maps[air])
    assert study.run() == 0
    assert study.error("TB1map", 100 * B1) < 0.7
    study.mpm()
    study.out = study.out.with_name("with maps")
    assert study.run() == 0
    assert (
        np.percentile(abs(load(study.out, "TB1map") - 100 * B1)[BODY], 99) < 8
    )  # the field changes by 3 points a voxel
    assert study.error("R1map", R1) < 1.5
    assert warned() == ""


@pytest.mark.parametrize("empty", [0, np.nan])
@pytest.mark.parametrize(("edge", "status", "words"), [(0, 0, "covers only"), (-70, 1, "does not overlap")])
def test_zeros_and_nan_are_not_measured(study, warned, empty, edge, status, words):
    study.mpm()
    study.b1_map(np.where(edge > Y, 100 * B1, empty))
    assert study.run() == status
    assert words in warned()


def test_an_inverted_map_is_named(study, warned):
    study.mpm()
    study.b1_map(100 / B1)
    assert study.run() == 0
    assert "the field's inverse" in warned()


@pytest.mark.parametrize("name", ["magnitude", "acq-anat_TB1map", "B1ref"])
def test_a_map_is_registered_through_its_magnitude(study, name):
    moved = nib.affines.from_matvec(np.eye(3), [5, -6, 4]) @ AFFINE
    study.mpm()
    study.save("fmap/TB1map", 100 * B1 * BODY, moved)
    study.save(f"fmap/{name}", study.noisy(flash(12, 0.02) + AMPLITUDE / 50), moved)
    assert run(study.root, study.out, "participant", *(flag for flag in NO_BRAIN if "coreg" not in flag)) == 0
    assert abs(load(study.out, "TB1map") - 100 * B1)[CORE].max() < 1
    assert "registered through" in sidecar(study.out, "TB1map")["CorrectionsApplied"]["TransmitField"]


def test_a_map_is_smoothed_only_on_request(study):
    noisy = 100 * B1 + study.rng.normal(0, 1.5, SHAPE)
    study.mpm()
    study.b1_map(noisy)
    assert study.run() == 0
    np.testing.assert_allclose(load(study.out, "TB1map")[CORE], noisy[CORE], rtol=1e-4)
    assert study.run("--b1-fwhm", 12) == 0
    assert (load(study.out, "TB1map") - 100 * B1)[CORE].std() < 0.5
