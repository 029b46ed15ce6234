import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.interpolate import lagrange

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import sample

SHAPE = (5, 7, 6)


def by_lagrange(volume, voxel):
    """SciPy's polynomials through four samples along one axis after another, with the edge repeated."""
    values = np.pad(volume.astype(float), 2, "edge")
    for place in voxel:
        weights = [lagrange([-1, 0, 1, 2], row)(place % 1) for row in np.eye(4)]
        values = np.tensordot(weights, values[int(place) + 1 : int(place) + 5], 1)
    return values


@pytest.mark.parametrize(("channels", "dtype"), [(1, "f4"), (3, "f4"), (1, "i2"), (8, "i2"), (19, "f4")])
def test_every_order_agrees_with_scipy_for_any_number_of_channels(oblique, channels, dtype):
    rng = np.random.default_rng(channels)
    image = Image(rng.integers(-900, 900, (*SHAPE, channels)).astype(dtype), oblique)
    last = np.array(SHAPE) - 1
    voxels = np.vstack([last - 0.3, last + 0.3, [-0.3] * 3, rng.uniform(-1, SHAPE, (600, 3))])
    inside = ((voxels > -0.5) & (voxels < last + 0.5)).all(1)
    held = voxels.clip(0, last)
    points = apply_affine(oblique, voxels)
    volumes = np.moveaxis(image.data, -1, 0).astype(float)
    for order in (0, 1):
        expected = np.stack([ndimage.map_coordinates(each, held.T, order=order) for each in volumes], -1)
        np.testing.assert_allclose(sample(image, points, order, fill=None), expected, atol=0.1)
    cubic = sample(image, points, 3, fill=None)
    np.testing.assert_allclose(cubic[:20, -1], [by_lagrange(volumes[-1], voxel) for voxel in held[:20]], atol=0.1)
    clear = abs(abs(voxels - last / 2) - last / 2 - 0.5).min(1) > 0.002
    np.testing.assert_array_equal(sample(image, points, 3, fill=7)[clear], np.where(inside[:, None], cubic, 7)[clear])


def test_nan_stays_in_its_channel_and_a_point_that_is_no_number_gets_the_fill():
    data = np.ones((*SHAPE, 3), np.float32)
    data[2, 3, 3, 1] = np.nan
    points = np.array([[2.2, 3.2, 2.7], [1, 3, 3], [np.nan, 1, 1]])
    for order in (1, 3):
        found = sample(Image(data, np.eye(4)), points, order, fill=5)
        np.testing.assert_allclose(found[[0, 2]], [[1, np.nan, 1], [5, 5, 5]], rtol=1e-6)
    np.testing.assert_array_equal(sample(Image(data, np.eye(4)), points, 1)[1], 1)
