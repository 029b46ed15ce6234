"""Threshold-free cluster enhancement (Smith & Nichols 2009), with their exponents: extent^0.5 and height^2."""

import numpy as np
from numpy.typing import NDArray

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.parallel import kernel

STEP = 0.02  # heights are rounded to this, which lets a radix sort order them
Indices = NDArray[np.int32]


def face_neighbours(mask: Mask) -> Indices:
    """For each voxel of a 3D mask, in C order, the numbers of the six that share a face; -1 outside the mask."""
    numbers = np.full(np.add(mask.shape, 2), -1, np.int32)
    inside = np.pad(mask, 1)
    numbers[inside] = np.arange(np.count_nonzero(mask))
    return np.stack([np.roll(numbers, shift, axis)[inside] for axis in range(3) for shift in (1, -1)], axis=1)


@kernel
def _integrate(
    levels: NDArray[np.uint16], positive: Mask, order: NDArray[np.intp], neighbours: Indices, out: FloatArray
) -> None:
    """Lower the threshold voxel by voxel. Each voxel heads the cluster that it completes, until a lower one joins."""
    count = len(levels)
    head = np.full(count, -1, np.int32)  # a shortcut towards the head of the voxel's present cluster
    successor = np.full(count, -1, np.int32)
    size = np.ones(count, np.int32)
    for n in range(count - 1, -1, -1):
        voxel = order[n]
        if levels[voxel] == 0:
            break
        head[voxel] = voxel
        for side in range(neighbours.shape[1]):
            other = neighbours[voxel, side]
            if other < 0 or head[other] < 0 or positive[other] != positive[voxel]:
                continue
            while head[other] != other:
                head[other] = head[head[other]]
                other = head[other]
            if other != voxel:
                head[other] = successor[other] = voxel
                size[voxel] += size[other]
    for voxel in order:
        below = successor[voxel]
        floor = STEP * levels[below] if below >= 0 else 0.0
        gained = np.sqrt(size[voxel]) * ((STEP * levels[voxel]) ** 3 - floor**3) / 3
        out[voxel] = gained + (out[below] if below >= 0 else 0.0)


def enhance(heights: FloatArray, neighbours: Indices) -> FloatArray:
    """The unsigned TFCE score of each voxel. Voxels of opposite sign are never joined, and NaN counts as zero."""
    levels = np.fmin(np.rint(np.fmax(abs(heights), 0) / STEP), np.iinfo(np.uint16).max).astype(np.uint16)
    scores = np.empty(len(heights))
    _integrate(levels, heights > 0, np.argsort(levels, kind="stable"), neighbours, scores)
    return scores
