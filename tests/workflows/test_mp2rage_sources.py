"""Which of an MP2RAGE's images R1 comes from, and how the others are held against it."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from bids_qmri.dataset.index import open_dataset
from bids_qmri.dataset.names import parse_name
from bids_qmri.dataset.sidecars import BidsFile
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.mapping.mp2rage import SignedPair
from bids_qmri.planning.mp2rage_scans import read_uniform_timing
from bids_qmri.planning.subject import plan_subject
from bids_qmri.quality import mp2rage as checks
from bids_qmri.settings.app import Settings
from tests import studies
from tests.ellipsoid import AFFINE, B1, BODY, R1, X
from tests.inversions import PROTOCOLS, followed, received, uniform, write_mp2rage

TIMING = PROTOCOLS["7T"][0] | {"InversionTime": [0.8, 2.7], "FlipAngle": [4, 5]}


@pytest.fixture
def images(study):
    return [received(study, signal) for signal in followed(PROTOCOLS["7T"], R1, B1, -0.96)]


def test_a_real_slice_has_the_t1_of_the_methods_author(shared, tmp_path, warned):
    root = shared / "data/mp2rage-slice"
    assert studies.maps_only(root, tmp_path / "out") == 0
    t1, theirs = (studies.load(each, "T1map")[..., 0] for each in (tmp_path / "out", root / "derivatives/marques"))
    x, y = np.indices(t1.shape)
    brain = ((x - 71) / 56) ** 2 + ((y - 111) / 82) ** 2 < 1
    gaps = abs(t1 / theirs - 1)[brain & (theirs > 1) & (theirs < 2.2)]
    assert np.isnan(gaps).mean() < 0.002 and np.nanpercentile(gaps, 99) < 3e-4
    assert np.isnan(t1[:8, :8]).all() and np.isnan(t1[-8:, -8:]).all()
    assert all("transmit" in line for line in warned().splitlines())


@pytest.mark.parametrize("level", [80, 150, 400])
def test_denoising_shows_in_real_tissue_without_any_air(shared, level):
    first, second, stored = (
        read_volume(path).data
        for path in sorted(shared.glob("data/mp2rage-slice/sub-01/anat/*.gz"), key=lambda p: p.name.lower())
    )
    plain, power = (stored / 4095 - 0.5) * (second > 200), first**2 + second**2
    assert checks.magnitude_scale(plain, first, second, "UNI") == checks.MagnitudeScale(1.0)
    assert checks.magnitude_scale(plain, 2 * first, second, "UNI").factor == pytest.approx(0.5, rel=0.05)
    with pytest.raises(InputError, match="denoised"):
        checks.magnitude_scale(
            (plain * power - level**2) / (power + 2 * level**2) * (second > 200), first, second, "UNI"
        )


def test_a_uniform_image_that_is_off_in_one_region_is_named(images):
    first, second = map(abs, images)
    assert not checks.magnitude_scale(uniform(*images), first, second, "UNI").notes
    (note,) = checks.magnitude_scale(uniform(*images) * np.where(X > 20, 0.3, 1), first, second, "UNI").notes
    assert "regions" in note


def test_the_phase_is_held_against_the_uniform_image_by_region(images):
    first, second = images

    def pair(turn):
        signed = abs(first) * np.cos(np.angle(first / second) + turn)
        return SignedPair(Image(signed, AFFINE), Image(abs(second), AFFINE))

    assert not checks.disagreement_notes(pair(0), pair(0.1), "UNI", "phase")
    assert "R1 comes from the UNIT1" in checks.disagreement_notes(pair(0), pair(np.pi * (X > 20)), "UNI", "phase")[0]


def test_phase_alone_is_checked_for_offsets_and_filters(images):
    first, second = map(abs, images)
    difference = np.angle(images[0] / images[1])
    assert not checks.phase_notes(first, second, difference, "phase", "")
    assert "17 degrees" in checks.phase_notes(first, second, difference + 0.3, "phase", "")[0]
    assert "regions" in checks.phase_notes(first, second, difference + (X > 20), "phase", "")[0]
    with pytest.raises(InputError, match="equal or opposed"):
        checks.phase_notes(first, second, difference + 1, "phase", "")
    filtered = [np.angle(each * ndimage.gaussian_filter(each, (2, 2, 0)).conj()) for each in images]
    assert "high-pass" in checks.filtered_phase_notes(filtered, second, "phase", "")[0]
    assert not checks.filtered_phase_notes(list(np.angle(images)), second, "phase", "")
    assert not checks.filtered_phase_notes([difference, 0 * second], second, "phase", "")


def test_the_phase_replaces_a_denoised_uniform_image(study, warned):
    study.save("anat/UNIT1", uniform(*write_mp2rage(study), level=100) * BODY)
    study.b1_map()
    assert study.run() == 0 and "denoised" in warned() and "from the phase instead" in warned()
    assert study.error("R1map", R1) < 0.4 and "UNIT1" not in str(studies.sidecar(study.out, "R1map")["Sources"])


def test_a_uniform_image_alone_is_fitted(study, images, warned):
    study.save("anat/UNIT1", np.rint(4095 * (uniform(*images) + 0.5)), **TIMING)
    study.b1_map()
    assert study.run() == 0 and study.error("R1map", R1) < 0.4
    t1 = np.linspace(1, 5, 400)
    fold = t1[np.argmax(np.divide(*followed(PROTOCOLS["7T"], 1 / t1, 1.0, -0.96)) < -1)]
    assert f"a T1 of {fold:.2g} to 5 s is read as" in warned()
    checks.refuse_dark_corners(uniform(*images) * BODY, "UNI")
    with pytest.raises(InputError, match="denoised"):
        checks.refuse_dark_corners(uniform(*images, level=15), "UNI")


def test_the_first_echos_uniform_image_comes_before_the_phase(study):
    write_mp2rage(study)
    for echo in (10, 2):
        study.save(f"anat/echo-{echo}_UNIT1", B1)
    (job,) = plan_subject(open_dataset(study.root), "01", Settings()).jobs
    assert "echo-2_UNIT1" in str(job.uniform)


@pytest.mark.parametrize(
    ("keys", "before", "warns"),
    [
        ({}, 88, False),
        ({"SlicePartialFourier": 0.75}, 44, False),
        ({"SlicePartialFourier": "7/8"}, 66, False),
        ({"PartialFourierPE": 0.75}, 44, False),
        ({"PartialFourier": 0.75}, 44, True),
        ({"PartialFourier": 0.75, "PartialFourierDirection": "SLICE_SELECT"}, 44, False),
        ({"PartialFourier": 0.75, "PartialFourierDirection": "FREQUENCY"}, 88, False),
        ({"PartialFourier": 0.75, "SlicePartialFourier": 1}, 88, False),
    ],
)
def test_partial_fourier_places_the_centre(keys, before, warns):
    name = "sub-01_UNIT1.nii"
    file = BidsFile(Path(name), name, parse_name(name), TIMING | {"NumberShots": 176} | keys)
    block = read_uniform_timing(file).sequence.second
    assert (block.before, block.after, bool(file.notes)) == (before, 88, warns)
