"""Choosing volumes, and what their means give."""

import re

import numpy as np

from bids_qmri.errors import InputError


def parse_volumes(text: str, count: int, origin: str = "The selection") -> np.ndarray:
    """A boolean per volume from text such as `3-5,9` or `20-`. Volumes count from 1, and ranges include both ends."""
    chosen = np.zeros(count, bool)
    for part in re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", text).strip(",; \t")):
        match = re.fullmatch(r"([0-9]{1,9})(-([0-9]{1,9})?)?", part)
        if not match:
            raise InputError(f"{origin} is {text!r:.60}. Write volume numbers and ranges, such as 3-5,9.")
        first, last = int(match[1]), int(match[3] or (count if match[2] else match[1]))
        if not 1 <= first <= last <= count:
            raise InputError(f"{origin} has {part}, but volumes count upwards from 1 to {count}. Correct it.")
        chosen[first - 1 : last] = True
    return chosen


def divide(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient in single precision, and NaN where the denominator is not positive."""
    with np.errstate(all="ignore"):
        return np.where(denominator > 0, numerator / denominator, np.nan).astype(np.float32)


def period_mean(series: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The mean of the volumes where `period` is true."""
    return series.mean(axis=-1, dtype=float, where=period)


def period_ratio(series: np.ndarray, baseline: np.ndarray, stimulation: np.ndarray) -> np.ndarray:
    """The mean of one period over that of the baseline."""
    if (shared := np.flatnonzero(baseline & stimulation)).size:
        raise InputError(f"Volume {shared[0] + 1} lies in both the baseline and the other period. Take it out of one.")
    return divide(period_mean(series, stimulation), period_mean(series, baseline))


def time_course(series: np.ndarray, region: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Mean and SD per volume over the voxels of a region that have all values, and how many those are."""
    values = series[region].astype(float)
    values = values[np.isfinite(values).all(axis=1)]
    if not len(values):
        raise InputError("The region has no voxel with a value in every volume. Choose another.")
    return values.mean(axis=0), values.std(axis=0), len(values)
