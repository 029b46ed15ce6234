"""How well a value repeats over a subject's visits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Reliability(NamedTuple):
    """Of the subjects who have two or more values. The ICC is NaN for a single subject."""

    subjects: int
    scans: int
    mean: float
    within_sd: float
    cv_percent: float
    icc: float


def reliability(by_subject: Iterable[Sequence[float]]) -> Reliability | None:
    """The pooled within-subject SD, that SD over the mean, and ICC(1,1) of a one-way analysis of variance.

    Subjects may have unequal numbers of visits, and NaN is left out. None if nobody has two values.
    """
    finite = (np.array(values, float)[np.isfinite(np.array(values, float))] for values in by_subject)
    visits = [values for values in finite if len(values) > 1]
    if not visits:
        return None
    counts = np.array([len(values) for values in visits])
    means = np.array([values.mean() for values in visits])
    scans = int(counts.sum())
    mean = counts @ means / scans
    within = sum(((values - values.mean()) ** 2).sum() for values in visits) / np.float64(scans - len(visits))
    with np.errstate(invalid="ignore", divide="ignore"):
        between = counts @ (means - mean) ** 2 / np.float64(len(visits) - 1)
        typical_count = (scans - counts @ counts / scans) / np.float64(len(visits) - 1)
        icc = (between - within) / (between + (typical_count - 1) * within)
        cv_percent = 100 * np.sqrt(within) / abs(mean)
    return Reliability(len(visits), scans, float(mean), float(np.sqrt(within)), float(cv_percent), float(icc))
