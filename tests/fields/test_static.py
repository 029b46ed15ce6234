"""The static field from phase, and unwarping with it."""

import numpy as np
import pytest

from bids_qmri.errors import InputError
from bids_qmri.fields import static
from bids_qmri.fields.transmit import RawField, unwarped
from tests.ellipsoid import AMPLITUDE, BODY, CORE, RADIUS, SHAPE, X, Y, Z
from tests.mapping.echoes import image

HERTZ = 2.2 * X + 0.012 * (Y**2 - 1500) + 12
RADIANS = np.angle(np.exp(1j * (X / 9 + Y / 14 + Z / 30)))


@pytest.mark.parametrize(
    ("stored", "share"),
    [
        (lambda phase: phase, 1),
        (lambda phase: phase, 0.3),
        (lambda phase: phase % (2 * np.pi), 1),
        (lambda phase: phase % (2 * np.pi) - 2 * np.pi, 1),
        (lambda phase: np.floor(phase / np.pi * 4096), 1),
        (lambda phase: np.floor(phase / np.pi * 4096), 0.6),
        (lambda phase: np.floor((phase / np.pi + 1) * 2048), 1),
        (lambda phase: 1000 * phase, 1),
        (lambda phase: 1000 * (phase % (2 * np.pi)), 1),
        (np.rad2deg, 1),
    ],
)
def test_every_known_scale_gives_radians(stored, share):
    phase = RADIANS if share == 1 else share * np.pi * np.sin(RADIANS)
    found = static.phase_in_radians(image(stored(phase)), "phase").data
    assert abs(np.angle(np.exp(1j * (found - phase)))).max() < 2e-3


def test_philips_milliradians_need_not_fill_the_turn():
    assert static.phase_scale([400 * RADIANS + 100], "phase", philips=True) == (0.001, 0)
    assert static.phase_scale([400 * RADIANS + 100], "phase") == (np.pi / 4096, 0)
    for offset in (-2100, 2100):
        assert static.phase_scale([400 * RADIANS + offset / 1.1 + 30 * np.sign(offset)], "p", True)[0] != 0.001


@pytest.mark.parametrize("values", [X, 100 * RADIANS + 400, 3000 * RADIANS + 2000, 1.3 * RADIANS - 0.5, X / 50 - 9])
def test_an_unknown_scale_is_refused(values):
    with pytest.raises(InputError, match="not known"):
        static.phase_in_radians(image(values), "phase")


def test_whole_degrees_are_a_full_turn_but_a_few_jumps_in_a_large_image_are_not():
    assert static.phase_scale([np.floor(np.rad2deg(RADIANS))], "phase") == pytest.approx((np.pi / 180, 0), rel=0.005)
    speckled = np.zeros((80, 80, 80))
    speckled[:2, :20:2, 0] = [[-180], [180]]
    with pytest.raises(InputError, match="not known"):
        static.phase_scale([speckled], "phase")


def test_the_units_of_a_ready_field_map():
    assert static.HERTZ_PER_UNIT["rad/s"] * 628.3 == pytest.approx(100, rel=1e-3)
    assert static.HERTZ_PER_UNIT["T"] * 3 == pytest.approx(127.7e6, rel=1e-3)


@pytest.mark.parametrize("turns", [0, 1, -2])
def test_wrapped_phase_gives_hertz_within_the_object(turns):
    wrapped = np.angle(np.exp(2j * np.pi * HERTZ * 0.008)) + 2 * np.pi * turns
    found = static.unwrapped_frequency(image(wrapped), image(AMPLITUDE), 0.008).data
    np.testing.assert_allclose(found[BODY], HERTZ[BODY], atol=0.01)
    assert np.isnan(found[~BODY]).all()
    fine = static.frequency_between(wrapped, image(AMPLITUDE), 0.008).data
    assert abs(fine - HERTZ)[CORE].max() < 1 and np.isfinite(fine).all()


@pytest.mark.parametrize("in_bone", [np.nan, 0])
def test_smoothing_trusts_strong_signal_and_leaves_out_the_scalp(in_bone):
    brain, scalp = RADIUS < 0.75, (RADIUS > 0.92) & BODY
    dim = brain & ((np.indices(SHAPE).sum(0) % 2 == 0) & (X > 0))
    frequency = np.where(brain, 30.0 + 20 * dim, np.where(scalp, -400, in_bone))
    found = static.smooth_frequency(image(frequency), image(1000 * (brain | scalp) - 550 * dim)).data
    assert np.median(found[brain & (X > 15)]) == pytest.approx(30 + 20 * 0.62**2 / (1 + 0.62**2), abs=1.5)
    assert found.min() > 29


@pytest.mark.parametrize(("axis", "seconds"), [(0, 0.02), (1, -0.04), (2, 0.02)])
def test_unwarping_moves_each_voxel_back_to_where_its_signal_came_from(axis, seconds):
    """At 50 Hz, a positive readout has shifted the signal towards higher indices."""
    truth, voxels = 1 + X / 400 + Y / 300 + Z / 500, round(50 * seconds)
    shifted = image(np.roll(truth, voxels, axis))
    field = RawField(shifted, np.roll(0.5 * BODY, voxels, axis).astype("f4"), shifted)
    found = unwarped(field, image(np.full(SHAPE, 50)), axis, seconds)
    for each in (found.b1, found.reference):
        np.testing.assert_allclose(each.data[BODY], truth[BODY], rtol=1e-4)
    np.testing.assert_allclose(found.weight, 0.5 * BODY, atol=1e-4)
    assert not unwarped(field, image(np.full(SHAPE, -120)), axis, seconds).weight.any()
