"""The unit of a ready-made transmit map, and where it was measured."""

import numpy as np
import pytest

from bids_qmri.errors import InputError
from bids_qmri.fields.ready_map import map_unit, measured_voxels
from bids_qmri.fields.transmit import read_ready_map
from tests.ellipsoid import AMPLITUDE, B1, BODY, CORE, RADIUS, SHAPE, X
from tests.mapping.echoes import image

SIXTY = np.pi / 3


@pytest.mark.parametrize(
    ("median", "units", "angle", "nominal", "note"),
    [
        (0.98, "", None, 1, ""),
        (97, "arbitrary", SIXTY, 100, ""),
        (97, "%", None, 100, ""),
        (65, "percent", SIXTY, 100, ""),
        (58, "deg", SIXTY, 60, ""),
        (580, "0.1 degree", SIXTY, 600, ""),
        (1.0, "rad", SIXTY, SIXTY, ""),
        (0.98, "percent", None, 1, "read as ratio"),
        (65, "", SIXTY, 100, "closer to its FlipAngle"),
    ],
)
def test_the_unit_follows_the_sidecar_and_the_median(median, units, angle, nominal, note):
    unit = map_unit(median, units, angle, "map")
    assert unit.nominal == pytest.approx(nominal) and [note in each for each in unit.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("median", "units", "words"),
    [
        (10, "", "neither"),
        (900, "percent", "does not fit"),
        (60, "deg", "no FlipAngle"),
        (1, "uT", "cannot be related"),
    ],
)
def test_a_unit_that_cannot_be_settled_is_refused(median, units, words):
    with pytest.raises(InputError, match=words):
        map_unit(median, units, None, "map")


@pytest.mark.parametrize("anatomy", [None, image(AMPLITUDE)])
def test_noisy_air_is_no_measurement(anatomy):
    values = np.where(BODY, 100 * B1, np.random.default_rng(0).uniform(0, 400, SHAPE))
    field, unit = read_ready_map(image(values), "map", anatomy=anatomy)
    assert unit.name == "percent" and field.weight[CORE].all() and field.weight[RADIUS > 1.2].mean() < 0.01
    np.testing.assert_allclose(field.b1.data[CORE], B1[CORE], rtol=1e-5)


def test_zeros_ringing_and_a_blended_rim_are_no_measurement():
    values = np.select([X < 20, X < 25], [100 * B1, 60], 2.0) * BODY
    measured = measured_voxels(image(values), BODY)
    assert measured[BODY & (X < 10)].mean() > 0.99 and not measured[~BODY | (X > 25)].any()
    assert measured[BODY & (X > 20) & (X < 25)].mean() < 0.15
    with pytest.raises(InputError, match="does not overlap"):
        read_ready_map(image(100 * (RADIUS > 1.3)), "map", anatomy=image(AMPLITUDE))
