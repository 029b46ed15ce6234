"""Smoothing within a tissue, and the masks that go with it. All images share one grid."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.smooth import FWHM_PER_SIGMA, Width, gaussian, weighted_smooth

LEAST_WEIGHT = 0.05  # of the smoothed tissue, for a local mean to exist; as in the hMRI toolbox
LEAST_PRIOR = 0.05  # of the template, for a voxel to count as that tissue; likewise
WILD_RANGES = 10.0  # how many times the tissue's own range a value may lie outside it
LEAST_RANGE = 0.1  # share of the highest typical value, so that a constant map has a range too


def tissue_weighted_smooth(image: Image, weight: Image, fwhm: Width, prior: Image | None = None) -> Image:
    """The local mean of a map, weighted by a tissue (Draganski et al. 2011); NaN where there is too little of it.

    Voxels that are NaN, or where the prior is at most 0.05, count neither for the sum nor for its weight, so a
    constant map stays constant.
    """
    weights = np.nan_to_num(weight.data)
    if prior is not None:
        weights = weights * (prior.data > LEAST_PRIOR)
    return weighted_smooth(image, weights, fwhm, LEAST_WEIGHT)


class WithinTissue:
    """`tissue_weighted_smooth` of many maps with one tissue's weights, which are smoothed only once."""

    def __init__(self, weight: Image, fwhm: Width, prior: Image | None = None) -> None:
        weights = weight.data if prior is None else weight.data * (prior.data > LEAST_PRIOR)
        self._weights = weights.astype(np.float32, copy=False)
        self._sigma = np.asarray(fwhm) / FWHM_PER_SIGMA / weight.grid.voxel_size
        self._factor = self._reciprocal(self._weights)

    def _reciprocal(self, weights: FloatArray) -> FloatArray:
        share = gaussian(weights, self._sigma)
        return 1 / np.where(share > LEAST_WEIGHT, share, np.float32(np.nan))

    def smooth(self, values: FloatArray, unknown: NDArray[np.intp]) -> FloatArray:
        """The local mean of values that are zero at the flat indices `unknown`, which do not count."""
        factor = self._factor
        if self._weights.ravel()[unknown].any():
            weights = self._weights.copy()
            weights.ravel()[unknown] = 0
            factor = self._reciprocal(weights)
        total = gaussian(values * self._weights, self._sigma)
        total *= factor
        return total


def majority_masks(smoothed_weights: Mapping[str, Image], threshold: float = 0.2) -> dict[str, Image]:
    """Where each tissue's weight exceeds the threshold and that of every other tissue."""
    masks = {}
    for name, weight in smoothed_weights.items():
        inside = weight.data > threshold
        for other in smoothed_weights.keys() - {name}:
            inside &= weight.data > smoothed_weights[other].data
        masks[name] = weight.with_data(inside)
    return masks


def tspoon_smooth(image: Image, mask: Image, fwhm: Width) -> Image:
    """T-SPOON (Lee et al. 2009): the local mean within the subject's own mask from `majority_masks`."""
    return weighted_smooth(image, mask.data, fwhm, LEAST_WEIGHT)


def without_wild_values(image: Image, tissue: np.ndarray) -> tuple[Image, int]:
    """The map with NaN where it lies ten times the tissue's range beyond it, and how many such voxels hold tissue.

    Unclipped maps take such values in bone and air, and one of them at the brain's edge would swamp a local mean.
    """
    typical = image.data[::2, ::2, ::2][tissue[::2, ::2, ::2] > 0.5]
    if not np.isfinite(typical).any():
        return image, 0
    low, high = np.nanpercentile(typical, (1, 99))
    reach = WILD_RANGES * max(high - low, LEAST_RANGE * abs(high))
    wild = (image.data < low - reach) | (image.data > high + reach)
    if not wild.any():
        return image, 0
    return image.with_data(np.where(wild, np.float32(np.nan), image.data)), int(np.count_nonzero(wild & (tissue > 0)))
