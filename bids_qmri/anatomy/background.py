"""Noise that is as bright as tissue, as an MP2RAGE's uniform image has it in air and bone."""

import itertools

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.morphology import dilate, erode
from bids_qmri.imaging.smooth import gaussian

CORNER_SHARE = 0.1  # of each side
# Of the level in the image's middle. The corners of a magnitude image stay under a tenth, in level and in roughness.
BRIGHT, ROUGH = 0.3, 0.15
NOISE_FROM = 0.65  # of the corners' roughness; half is reached at the very edge of tissue
SIGMA_VOXELS = 1.0
LEAST_SIDE = 40  # voxels


def _roughness(data: FloatArray) -> FloatArray:
    """The local size of second differences along the smoothest axis. An edge is smooth along one; noise is not."""
    least = np.full(data.shape, np.inf, np.float32)
    for axis in range(3):
        margins = [(1, 1) if each == axis else (0, 0) for each in range(3)]
        bends = np.pad(abs(np.diff(data, 2, axis)), margins, mode="edge")
        np.minimum(least, gaussian(bends, SIGMA_VOXELS), out=least)
    return least


def without_bright_noise(image: Image) -> Image:
    """The image with zero in place of bright noise; or the image itself, if its corners hold none."""
    shape = image.grid.shape
    if min(shape) < LEAST_SIDE:
        return image
    level = np.median(np.nan_to_num(image.data[tuple(slice(count // 3, -count // 3, 2) for count in shape)]))
    sides = [(slice(round(CORNER_SHARE * count)), slice(-round(CORNER_SHARE * count), None)) for count in shape]
    corners = [np.nan_to_num(image.data[box]) for box in itertools.product(*sides)]
    roughness = [float(np.median(_roughness(each))) for each in corners if np.median(each) > BRIGHT * level]
    noisy = [each for each in roughness if each > ROUGH * level]
    if len(noisy) < 2:
        return image
    noise = _roughness(np.nan_to_num(image.data)) > NOISE_FROM * np.median(noisy)
    return image.with_data(np.where(erode(dilate(noise)), np.float32(0), image.data))
