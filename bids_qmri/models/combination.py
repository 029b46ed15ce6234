"""Repeated estimates of one map, averaged by their precision."""

import numpy as np


def combine(
    values: np.ndarray, variances: np.ndarray, local_variances: np.ndarray, independent: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean over the first axis, and its standard error.

    Weights are the inverse of `local_variances`: the variances smoothed over some voxels, since the variance of a
    single voxel is too uncertain to weight by. A run that is NaN in a voxel is left out there. Unless the runs
    are `independent`, the error is that of fully correlated ones, an upper bound.
    """
    usable = np.isfinite(values) & np.isfinite(variances) & (local_variances >= 0)
    with np.errstate(all="ignore"):
        least = np.where(usable, local_variances, np.inf).min(0)
        weights = np.where(usable, np.where(local_variances > least, least / local_variances, 1), 0)
        weights /= weights.sum(0)
    mean = (weights * np.where(usable, values, 0)).sum(0)
    shares = weights**2 * np.where(usable, variances, 0)
    return mean, np.sqrt(shares.sum(0)) if independent else np.sqrt(shares).sum(0)
