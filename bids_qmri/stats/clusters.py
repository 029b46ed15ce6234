"""The table of connected voxels that pass the family-wise threshold."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_qmri.imaging.image import Image

CLUSTER_COLUMNS = ("cluster", "voxels", "volume_mm3", "x", "y", "z", "peak_statistic", "peak_p_fwe", "mean_effect")


Describe = Callable[[tuple[np.ndarray, ...], tuple[int, ...]], Mapping[str, Any]]


def cluster_rows(
    effect: Image, t: Image, logp: Image, alpha: float = 0.05, describe: Describe | None = None
) -> list[dict[str, Any]]:
    """One row of `CLUSTER_COLUMNS` per cluster, the strongest first, with its peak in world mm.

    Voxels of one sign that share a face or an edge are joined. The p is the peak voxel's: extent is not tested.
    `describe` gives further columns from the indices of a cluster's voxels and of its peak.
    """
    passed = logp.data > np.float32(-math.log10(alpha))
    found = []
    for side in (t.data > 0, t.data < 0):
        if not (passed & side).any():
            continue
        labels, _ = ndimage.label(passed & side, ndimage.generate_binary_structure(rank=3, connectivity=2))
        for voxels in ndimage.value_indices(labels, ignore_value=0).values():
            peak = tuple(axis[np.abs(t.data[voxels]).argmax()] for axis in voxels)
            row = {
                "voxels": len(voxels[0]),
                "volume_mm3": len(voxels[0]) * t.grid.voxel_volume,
                **dict(zip("xyz", apply_affine(t.affine, peak).round(2).tolist(), strict=True)),
                "peak_statistic": float(t.data[peak]),
                "peak_p_fwe": 10 ** -float(logp.data[peak]),
                "mean_effect": float(effect.data[voxels].mean()),
            }
            found.append(row | dict(describe(voxels, peak)) if describe else row)
    found.sort(key=lambda row: -abs(row["peak_statistic"]))
    return [{"cluster": number} | row for number, row in enumerate(found, 1)]
