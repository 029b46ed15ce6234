"""Checks on the values that maps have in grey and white matter."""

from collections.abc import Mapping

import numpy as np

from bids_qmri.anatomy.segment import LESION
from bids_qmri.anatomy.typical import PLAUSIBLE_BY_TESLA
from bids_qmri.imaging.image import Image

PURE_TISSUE = 0.9
SAME_FIELD = 0.1  # share by which a scanner may miss its nominal field strength


def tissue_values(maps: Mapping[str, Image], probabilities: Mapping[str, Image]) -> dict[str, dict[str, np.ndarray]]:
    """The finite values of each map in the voxels that are at least nine tenths GM, or WM."""
    voxels = {tissue: np.flatnonzero(probabilities[tissue].data >= PURE_TISSUE) for tissue in ("GM", "WM")}
    picked = {
        name: {tissue: image.data.ravel()[where] for tissue, where in voxels.items()} for name, image in maps.items()
    }
    return {name: {tissue: v[np.isfinite(v)] for tissue, v in by_tissue.items()} for name, by_tissue in picked.items()}


def medians(values: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, dict[str, float]]:
    """The median of each map in each tissue."""
    return {
        name: {tissue: float(np.median(v)) if len(v) else np.nan for tissue, v in each.items()}
        for name, each in values.items()
    }


def class_medians(maps: Mapping[str, Image], classes: Mapping[str, Image]) -> dict[str, dict[str, float]]:
    """The median of each map in GM and WM, and in the lesions if there are any."""
    return medians(with_lesions(tissue_values(maps, classes), maps, classes.get(LESION)))


def with_lesions(
    values: Mapping[str, Mapping[str, np.ndarray]], maps: Mapping[str, Image], lesion: Image | None
) -> Mapping[str, Mapping[str, np.ndarray]]:
    """The result of `tissue_values`, with the values of the voxels that are mostly lesion."""
    if lesion is None or not len(where := np.flatnonzero(lesion.data > 0.5)):
        return values
    picked = {name: maps[name].data.ravel()[where] for name in values}
    return {name: {**values[name], LESION: each[np.isfinite(each)]} for name, each in picked.items()}


def tissue_notes(found: Mapping[str, Mapping[str, float]], tesla: float | None) -> list[str]:
    """Warnings about medians, by map and tissue, that living adults do not have."""
    nominal = next((each for each in PLAUSIBLE_BY_TESLA if tesla and abs(tesla / each - 1) < SAME_FIELD), 0.0)
    notes = [
        f"The median of {name} in {tissue} is {found[name][tissue]:.3g}, outside the {low:g} to {high:g} "
        f"of living adults at {nominal:g} T. Check the sidecars and the transmit field (B1)."
        for name, ranges in PLAUSIBLE_BY_TESLA.get(nominal, {}).items()
        for tissue, (low, high) in ranges.items()
        if name in found and not low <= found[name][tissue] <= high
    ]
    return notes + [
        f"{name} is no higher in white matter than in grey. Check the roles of the contrasts and the outlines."
        for name in ("R1map", "MTsat")
        if name in found and not found[name]["WM"] > found[name]["GM"]
    ]
