"""The values that a colour scale should span, which a few wild voxels do not decide."""

import warnings

import numpy as np

from bids_qmri.arrays import FloatArray

MOST_NEIGHBOURHOODS = 20_000
WILD_FACTOR = 4.0  # times the size that the neighbourhoods' medians stay below
HIGH_QUANTILE = 0.995


def wild_limit(volume: FloatArray) -> float:
    """The size beyond which a value is wild.

    Anatomy and activation span neighbouring voxels, while a ratio's noise in the air differs from one to the next.
    So the median of each voxel's neighbourhood keeps the former and loses the latter, however much air there is.
    """
    filled = np.flatnonzero(np.isfinite(volume) & (volume != 0))
    if not filled.size:
        return np.inf
    centres = np.array(np.unravel_index(filled[:: filled.size // MOST_NEIGHBOURHOODS | 1], volume.shape))
    steps = np.indices((3, 3, 3)).reshape(3, 1, -1) - 1
    around = volume[tuple(np.clip(centres[..., None] + steps, 0, np.reshape(volume.shape, (3, 1, 1)) - 1))]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        medians = np.nanmedian(np.where(around == 0, np.nan, around), axis=1)
    if medians.min() == medians.max():
        return np.inf
    return WILD_FACTOR * float(np.quantile(abs(medians), HIGH_QUANTILE, method="higher"))


def tame_values(volume: FloatArray, step: int = 1) -> FloatArray:
    """Every `step`-th value of a 3D array, without NaN and without the wild ones."""
    values = volume.ravel()[::step]
    return values[np.isfinite(values) & (abs(values) <= wild_limit(volume))]
