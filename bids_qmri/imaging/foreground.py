"""Where a magnitude image has signal, however uneven the coil's sensitivity is."""

import numpy as np

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import coarsen, resample
from bids_qmri.imaging.smooth_field import smooth_and_extend

SHADING_VOXELS = 40  # across the object's longest side, for estimating the shading
SIGNAL_SHARE = 0.3  # of the local level


def shading(image: Image) -> Image:
    """The local level of the signal on a coarse grid, carried on into the air."""
    size = (image.grid.voxel_size * image.grid.shape).max() / SHADING_VOXELS
    coarse = coarsen(image, size)
    values = np.nan_to_num(coarse.data, posinf=0, neginf=0).clip(0)
    if not values.any():
        return coarse.with_data(np.ones_like(values))
    level = np.full_like(values, np.average(values, weights=values))
    for _ in range(3):
        level = smooth_and_extend(coarse.with_data(values), values > SIGNAL_SHARE * level, 6 * size).data
    return coarse.with_data(level)


def flatten(image: Image) -> Image:
    """The image over its local level: about 1 in tissue and 0 in air. NaN stays NaN."""
    level = resample(shading(image), image.grid, fill=None).data
    return image.with_data(np.divide(image.data, level, out=level))


def foreground(image: Image) -> np.ndarray:
    """Voxels with signal."""
    return flatten(image).data > SIGNAL_SHARE
