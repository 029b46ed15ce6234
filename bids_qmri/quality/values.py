"""Checks on fitted maps: failed voxels, medians that no tissue could have, and the values of grey and white matter."""

from collections.abc import Mapping

import numpy as np

from bids_qmri.arrays import FloatArray

# The median of any tissue, living or fixed, from 0.1 to 14 T, with the unit and what to check when it lies outside.
ANY_TISSUE = {
    "R1map": (0.15, 8.0, "/s", "FlipAngle, the TR and the transmit field"),
    "T1map": (0.12, 6.5, "s", "the order of the images, and that their times are in seconds"),
    "R2starmap": (1.0, 400.0, "/s", "that the images are magnitudes, and each EchoTime"),
    "T2map": (0.004, 3.0, "s", "that the images are magnitudes, and that each EchoTime is in seconds"),
    "MTsat": (0.05, 20.0, "%", "which images had the MT pulse, and that all have the same scale"),
    "MTRmap": (2.0, 85.0, "%", "which images had the MT pulse, and that all have the same scale"),
    "ADC": (3e-5, 4e-3, "mm^2/s", "the order of the images, and that the b-values are in s/mm^2"),
}
POSITIVE_MAPS = ("R1map", "PDmap", "M0map", "T1map", "T2map")
LARGEST_FAILED_SHARE = {"brain": 0.02, "object": 0.1}
LARGEST_PD_ERROR = 0.06


def median_notes(name: str, values: FloatArray) -> list[str]:
    """A warning if the median of a map's values in the object is no tissue's."""
    known = values[np.isfinite(values)]
    if name not in ANY_TISSUE or not len(known):
        return []
    low, high, unit, suspects = ANY_TISSUE[name]
    median = float(np.median(known[:: 1 + len(known) // 200_000]))
    if low <= median <= high:
        return []
    return [
        f"The median of {name} in the object is {median:.3g} {unit}, which no tissue has ({low:g} to {high:g}). "
        f"Unless this is a phantom, check {suspects}."
    ]


def failed_share(name: str, values: FloatArray) -> float:
    """The share of the values that are NaN, or not positive where they must be."""
    sound = values > 0 if name in POSITIVE_MAPS else np.isfinite(values)
    return 1 - np.count_nonzero(sound) / max(len(values), 1)


def failure_notes(shares: Mapping[str, float], region: str) -> list[str]:
    """A warning for the map that failed most, if it failed in much of the `brain` or the `object`."""
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] <= LARGEST_FAILED_SHARE[region]:
        return []
    return [f"{worst} could not be computed, or is negative, in {shares[worst]:.0%} of the {region}."]


def object_notes(name: str, values: FloatArray) -> list[str]:
    """Both checks for one map's values in an object that need not be a brain."""
    return [*median_notes(name, values), *failure_notes({name: failed_share(name, values)}, "object")]


def pd_notes(spread: float | None) -> list[str]:
    """A warning if calibrated PD scatters much in white matter."""
    if spread is None or spread <= LARGEST_PD_ERROR:
        return []
    return [f"PD scatters by {spread:.1%} in white matter, which points to motion or low SNR."]
