"""A stencil against plain sampling."""

import numpy as np

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import sample
from bids_qmri.imaging.stencil import Stencil


def test_a_stencil_samples_alike_inside_outside_and_beside_nan(oblique):
    rng = np.random.default_rng(0)
    image = Image(rng.normal(size=(9, 7, 5)).astype("f4"), oblique)
    image.data[4, 3, 2] = np.nan
    points = (image.grid.centre + rng.uniform(-10, 10, (30, 40, 3))).astype("f4")
    stencil = Stencil(image.grid, points)
    for each in (image, image.cropped((slice(1, 8),) + (slice(0, 5),) * 2)):
        np.testing.assert_allclose(stencil.sample(each, fill=7), sample(each, points, fill=7), atol=1e-5)
    np.testing.assert_array_equal(stencil.inside, stencil.sample(image, fill=7) != 7)
