"""The table of connected voxels that pass the family-wise threshold."""

import math

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_qmri.imaging.image import Image

CLUSTER_COLUMNS = ("cluster", "voxels", "volume_mm3", "x", "y", "z", "peak_statistic", "peak_p_fwe", "mean_effect")


def cluster_rows(effect: Image, t: Image, logp: Image, alpha: float = 0.05) -> list[dict[str, float]]:
    """One row of `CLUSTER_COLUMNS` per cluster, the strongest first, with its peak in world mm.

    Voxels of one sign that share a face or an edge are joined. The p is the peak voxel's: extent is not tested.
    """
    passed = logp.data > np.float32(-math.log10(alpha))
    found = []
    for side in (t.data > 0, t.data < 0):
        labels, _ = ndimage.label(passed & side, ndimage.generate_binary_structure(3, 2))
        for voxels in ndimage.value_indices(labels, ignore_value=0).values():
            peak = tuple(axis[np.abs(t.data[voxels]).argmax()] for axis in voxels)
            size, place = len(voxels[0]), apply_affine(t.affine, peak).round(2).tolist()
            measures = (float(t.data[peak]), 10 ** -float(logp.data[peak]), float(effect.data[voxels].mean()))
            found.append((size, size * t.grid.voxel_volume, *place, *measures))
    found.sort(key=lambda row: -abs(row[5]))
    return [dict(zip(CLUSTER_COLUMNS, (number, *row), strict=True)) for number, row in enumerate(found, 1)]
