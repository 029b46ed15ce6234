import numpy as np
import pytest

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid
from bids_qmri.viewer.alignment import Pair, compose

STILL = {"shift": [0, 0, 0], "turn": [0, 0, 0], "scale": [1, 1, 1], "shear": [0, 0, 0]}


def test_a_pose_scales_and_turns_about_the_centre_and_then_shifts():
    pose = STILL | {"shift": [0, 0, 5], "turn": [0, 0, 90], "scale": [2, 1, 1]}
    assert compose(pose, np.array([10, 0, 0])) @ [11, 0, 0, 1] == pytest.approx([10, 2, 5, 1])


@pytest.mark.parametrize("size", [3, 4])
def test_any_saved_transform_reopens_unchanged(oblique, size):
    pair, rng = Pair(Grid((9, 8, 2), oblique), Grid((18, 16, 2), oblique * [0.5, 0.5, 1, 1])), np.random.default_rng(0)
    for _ in range(20):  # sheared, and half of them mirrored
        matrices = rng.normal(size=(2 if size == 3 else 1, size, size))
        matrices[:, -1] = np.eye(size)[-1]
        rows = matrices.reshape(-1, size)
        np.testing.assert_allclose(pair.matrices(*pair.poses(rows)).reshape(-1, size), rows, atol=1e-9)


def test_slices_of_another_resolution_start_where_their_headers_put_them(oblique):
    pair = Pair(Grid((9, 8, 1), oblique), Grid((18, 16, 1), oblique * [0.5, 0.5, 1, 1]))
    np.testing.assert_allclose(pair.matrices([STILL], per_slice=True)[0], np.diag([2, 2, 1]), atol=1e-9)


@pytest.mark.parametrize("rows", [np.zeros((4, 4)), np.ones((5, 3)), np.eye(4)[:3]])
def test_what_is_no_transform_is_refused(oblique, rows):
    with pytest.raises(InputError, match="transform"):
        Pair(Grid((4, 4, 2), oblique), Grid((4, 4, 2), oblique)).poses(rows)
