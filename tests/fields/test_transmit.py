"""From each kind of transmit measurement to the field, with signals from textbook equations."""

import numpy as np
import pytest
from scipy import ndimage

from bids_qmri.errors import InputError
from bids_qmri.fields import transmit
from bids_qmri.fields.receive import sensitivity_ratio
from bids_qmri.fields.smooth_fit import _held_out, fit_smooth_field
from bids_qmri.imaging.image import Image
from tests.ellipsoid import AMPLITUDE, B1, BODY, CORE, R1, RADIUS, SHAPE, X, Y, Z
from tests.mapping.echoes import image

ANGLES = np.deg2rad(np.arange(65, 120, 10))
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def assert_field(field, tolerance=1e-3):
    assert (field.weight[CORE] > 0.3).all() and field.weight.max() <= 1 and not field.weight[RADIUS > 1.1].any()
    np.testing.assert_allclose(field.b1.data[CORE], B1[CORE], rtol=tolerance)


def echo_pairs(angles=ANGLES):
    actual = B1[..., None] * angles
    spin = AMPLITUDE[..., None] * np.sin(actual) ** 3
    return spin, spin * abs(np.cos(actual)) * np.exp(-0.03 / 1.2)


def from_pairs(spin, stimulated, angles=ANGLES, **more):
    return transmit.measure_stimulated_echo(image(spin), image(stimulated), angles, 0.03, 1.2, "epi", **more)


def test_stimulated_echoes_give_the_field_without_pairs_that_disagree():
    spin, stimulated = echo_pairs()
    field = from_pairs(spin, stimulated)
    assert_field(field)
    np.testing.assert_allclose(field.reference.data, np.linalg.norm(spin, axis=-1), rtol=1e-5)
    stimulated[18, 20, 16] = spin[18, 20, 16] * [0.9, 0, 0.9, 0, 0.9, 0]
    assert from_pairs(spin, stimulated).weight[18, 20, 16] == 0
    spin[..., 0] /= 3
    left_out = np.broadcast_to(np.arange(6) == 0, spin.shape)
    assert np.median(abs(from_pairs(spin, stimulated, left_out=left_out).b1.data - B1)[CORE]) < 1e-4


def test_faulty_stimulated_echoes_are_named():
    spin, stimulated = echo_pairs()
    scrambled = spin * np.random.default_rng(0).uniform(0, 0.95, spin.shape)
    for words, arguments in {
        "Swap echo-1": (stimulated, spin),
        r"reversed \(scatter 0\.0 against \d\d?\.\d points": (spin, stimulated, ANGLES[::-1]),
        r"disagree by \d\d? points": (spin, scrambled),
        "no signal": (0 * spin, 0 * spin),
    }.items():
        with pytest.raises(InputError, match=words):
            from_pairs(*arguments)


def test_afi_gives_the_field_exactly_once_r1_is_known():
    cos, (a, b) = np.cos(B1 * 1.0), (np.exp(-time * R1) for time in (0.03, 0.15))
    short, long = (image(AMPLITUDE * (1 - y + (1 - x) * y * cos) / (1 - a * b * cos**2)) for x, y in ((a, b), (b, a)))
    field = transmit.measure_afi(short, long, 1.0, (0.03, 0.15), "afi")
    assert_field(field, 0.02)
    assert_field(transmit.with_relaxation(field, R1, 1.0, (0.03, 0.15)), 1e-4)
    with pytest.raises(InputError, match="must be the brighter"):
        transmit.measure_afi(long, short, 1.0, (0.03, 0.15), "afi")


def test_the_double_angle_gives_the_field():
    single, double = (image(AMPLITUDE * np.sin(n * B1 * 0.8)) for n in (1, 2))
    assert_field(transmit.measure_double_angle(single, double, 0.8, "dam"))
    with pytest.raises(InputError, match="twice as bright"):
        transmit.measure_double_angle(single, image(2 * double.data), 0.8, "dam")


@pytest.mark.parametrize("reference", [image(AMPLITUDE), None])
def test_a_scanner_map_is_trusted_in_the_object_and_not_in_its_noisy_air(reference):
    tenths = np.where(BODY, 800 * B1, np.random.default_rng(0).uniform(1, 1800, SHAPE))
    field = transmit.measure_scanner_map(image(tenths), "tfl", np.deg2rad(80), reference)
    np.testing.assert_allclose(field.b1.data[CORE], B1[CORE], rtol=1e-5)
    assert (field.weight[CORE] > 0).all() and np.mean(field.weight[RADIUS > 1.2] > 0) < 0.01


def test_a_scanner_map_without_an_image_is_not_trusted_where_it_scatters_by_a_tenth():
    tenths = 800 * np.where(X < 0, 1 + 0.02 * NOISE, 1 + 0.12 * NOISE)
    weight = transmit.measure_scanner_map(image(tenths), "tfl", np.deg2rad(80), None).weight
    assert weight[X < -10].mean() > 0.99 and weight[X > 10].mean() < 0.1


def test_dim_voxels_weigh_by_the_square_of_their_signal():
    reference = 1000.0 * BODY
    reference[18, 20, 16] = 500
    weight = transmit.measure_scanner_map(image(800 * B1), "tfl", np.deg2rad(80), image(reference)).weight
    assert weight[18, 20, 16] == pytest.approx(0.25, abs=0.01)


def test_a_field_is_judged_in_the_cranium_and_not_the_neck():
    head, neck = np.sqrt(X**2 + (Y - 40) ** 2 + Z**2) < 50, (Y < 0) & (np.hypot(X, Z) < 45)
    field = transmit.RawField(image(np.where(head, 0.9, 0.3)), 1.0 * (head | neck), None)
    assert field.median == pytest.approx(0.9) and field.core[head].all() and not field.core[Y < -30].any()
    assert np.isnan(transmit.RawField(field.b1, np.zeros(SHAPE), None).median)


def test_shoulders_are_not_taken_for_the_cranium_if_the_coil_or_the_image_does_not_reach_them():
    x, y, z = np.moveaxis(4 * np.moveaxis(np.indices((40, 60, 40)), 0, -1) - (80, 180, 80), -1, 0)
    head = np.sqrt(x**2 + y**2 + z**2) < 45
    for top, value in ((-50, 0.5), (-130, 1.3)):
        trusted = head | ((y < top) & (np.hypot(x, z) < 70))
        values = Image(np.where(head, 1.4, value).astype("f4"), np.diag([4, 4, 4, 1.0]))
        assert transmit.RawField(values, 1.0 * trusted, None).median == pytest.approx(1.4)


def test_a_thin_slab_is_judged_across_its_whole_width():
    x, y, _ = 4 * np.indices((40, 40, 6)) - 80
    disc = np.hypot(x, y) < 60
    slab = Image(np.ones(disc.shape, "f4"), np.diag([4, 4, 4, 1.0]))
    assert (transmit.RawField(slab, 1.0 * disc, None).core == disc).all()


def test_smoothing_drops_an_outlier_and_no_width_changes_nothing():
    values = B1.copy()
    values[18, 20, 16] += 0.3
    field = transmit.RawField(image(values), 1.0 * BODY, None)
    assert transmit.smoothed(field, 0).data[18, 20, 16] == pytest.approx(values[18, 20, 16])
    for found in (transmit.smoothed(field, 8), transmit.fitted(field).field):
        assert abs(found.data - B1)[CORE].max() < 0.005


def test_the_objects_rim_is_no_outlier():
    field = transmit.RawField(image(B1 * BODY), 1.0 * BODY, None)
    assert (transmit._trusted(field) == field.weight).all()


def test_strong_noise_is_averaged_and_not_taken_for_outliers():
    values = B1 + 0.08 * NOISE
    found = transmit.smoothed(transmit.RawField(image(values), 1.0 * BODY, None), 10)
    inner = ndimage.binary_erosion(CORE, iterations=2)
    plain = ndimage.gaussian_filter(values, 10 / np.sqrt(8 * np.log(2)) / np.array([5, 5, 5.5]))
    assert abs(found.data - plain)[inner].mean() < 0.001


def test_a_scanner_map_has_no_weight_where_it_is_zero_or_missing():
    tenths = 800 * B1
    tenths[18, 20, 15:18] = 0, np.nan, np.inf
    field = transmit.measure_scanner_map(image(tenths), "tfl", np.deg2rad(80), image(AMPLITUDE))
    assert not field.weight[18, 20, 15:18].any() and field.weight[18, 20, 14] > 0.3


@pytest.mark.parametrize("voxel_mm", [(2, 2, 2), (2, 3, 10)])
def test_the_cranium_is_found_across_the_skulls_gap_at_any_voxel_size(voxel_mm):
    """A brain of 50 mm radius, 8 mm of bone without signal, 8 mm of scalp, and a neck."""
    shape = np.array([160, 240, 160]) // voxel_mm
    x, y, z = np.moveaxis(np.moveaxis(np.indices(shape), 0, -1) * voxel_mm - (80, 160, 80), -1, 0)
    radius = np.sqrt(x**2 + y**2 + z**2)
    trusted = (radius < 50) | ((radius > 58) & (radius < 66)) | ((y < -58) & (np.hypot(x, z) < 30))
    core = transmit.RawField(Image(np.ones(shape, "f4"), np.diag([*voxel_mm, 1.0])), 1.0 * trusted, None).core
    assert core[trusted & (radius < 66)].all() and not core[~trusted | (radius > 90)].any()


@pytest.mark.parametrize(("voxel_mm", "spacing", "edges"), [((2, 4, 20), 30, (4, 2, 1)), ((1, 1, 2), 8, (4, 4, 2))])
def test_a_quarter_is_held_out_in_blocks_of_8_mm_or_half_the_knots_spacing(voxel_mm, spacing, edges):
    held = _held_out(Image(np.zeros((16, 16, 16)), np.diag([*voxel_mm, 1.0])), spacing)
    assert held.mean() == 0.25
    for axis, edge in enumerate(edges):
        changes = np.flatnonzero(np.diff(np.moveaxis(held, axis, 0), axis=0).any((1, 2))) + 1
        assert changes.tolist() == list(range(edge, 16, edge))


def test_the_fit_is_stiff_in_noise_and_keeps_detail_that_is_real():
    noisy = fit_smooth_field(image(B1 + 0.03 * NOISE), 1.0 * BODY)
    assert (noisy.field.data - B1)[CORE].std() < 0.003 and noisy.detail < 0.5 and 15 < noisy.spacing < 22
    assert np.isfinite(noisy.field.data).all() and noisy.field.data.min() > 0.75
    dips = B1 + 0.03 * np.sin(X / 5) * np.sin(Y / 6)
    detailed = fit_smooth_field(image(dips + 0.003 * NOISE), 1.0 * BODY)
    assert detailed.detail > 0.8 and (detailed.field.data - dips)[CORE].std() < 0.007


def test_kept_detail_brings_little_noise_with_it_whatever_the_weights_scale():
    dips = B1 + 0.05 * np.sin(X / 5) * np.sin(Y / 6)
    full, faint = (fit_smooth_field(image(dips + 0.03 * NOISE), scale * BODY) for scale in (1.0, 0.1))
    assert full.detail > 0.8 and (full.field.data - dips)[CORE].std() < 0.015
    assert abs(faint.field.data - full.field.data)[CORE].mean() < 0.001


def test_doubtful_voxels_add_no_detail():
    dips, doubtful = B1 + 0.05 * np.sin(X / 5) * np.sin(Y / 6), NOISE > 1.3
    found = fit_smooth_field(image(dips + 0.1 * doubtful), BODY * (1 - 0.99 * doubtful))
    assert found.detail > 0.8 and (found.field.data - dips)[CORE].std() < 0.012


def test_the_fit_follows_the_weights_and_shrugs_off_spikes():
    doubtful, spikes = NOISE > 0, NOISE < -2.3
    found = fit_smooth_field(
        image(B1 + 0.01 * doubtful + 0.4 * spikes + 0.005 * NOISE[::-1]), BODY * (1 - 0.99 * doubtful)
    )
    assert abs((found.field.data - B1)[CORE].mean()) < 0.002


def test_the_receive_field_is_the_ratio_within_the_object_and_goes_on_beyond():
    coil = 1.2 + X / 200 - Z / 400
    body = image(1000 * BODY + abs(NOISE))
    found = sensitivity_ratio(image(1000 * BODY * coil + 20 * abs(NOISE[::-1]) * ~BODY), body, 12, "head")
    x, _, z = np.moveaxis(found.grid.positions(), -1, 0)
    inner = np.linalg.norm(found.grid.positions(), axis=-1) < 45
    np.testing.assert_allclose(found.data[inner], (1.2 + x / 200 - z / 400)[inner], rtol=4e-3)
    assert found.grid.voxel_size == pytest.approx(4, rel=0.03) and 0.7 < found.data.min() < found.data.max() < 1.7
    with pytest.raises(InputError, match="no signal where its partner"):
        sensitivity_ratio(image(0 * X), body, 12, "head")
