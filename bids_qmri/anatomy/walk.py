"""Where a random walk among some voxels of an image is likely to end."""

import numpy as np
from numpy.typing import NDArray

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.parallel import kernel

OVER_RELAXATION = 1.7
MOST_SWEEPS = 100
SETTLED = 0.015  # largest change of a probability in one sweep
LEAST_RATE = 1e-4  # per mm squared, so that every walk ends


@kernel
def _sweep(
    chance: FloatArray,
    freedom: FloatArray,
    where: NDArray[np.intp],
    strides: NDArray[np.intp],
    closeness: FloatArray,
    winning: FloatArray,
    ending: FloatArray,
) -> float:
    """One pass of successive over-relaxation on flat, padded volumes. Returns the largest change."""
    largest = 0.0
    for n in range(len(where)):
        here = where[n]
        own = freedom[here]
        gained, total = own * winning[n], own * ending[n]
        for axis in range(3):
            before, after = here - strides[axis], here + strides[axis]
            back, forth = closeness[axis] * min(own, freedom[before]), closeness[axis] * min(own, freedom[after])
            gained += back * chance[before] + forth * chance[after]
            total += back + forth
        change = gained / total - chance[here]
        chance[here] += OVER_RELAXATION * change
        largest = max(largest, abs(change))
    return largest


class Walk:
    """A walk that steps between neighbouring `voxels` as readily as the lower `freedom` (above 0) of the two allows."""

    def __init__(self, voxels: Mask, freedom: FloatArray, voxel_size: FloatArray) -> None:
        padded = np.pad(voxels, 1)
        self._where = np.flatnonzero(padded)
        self._strides = np.array(padded.strides)
        self._closeness = (1 / voxel_size**2).astype(np.float32)
        self._freedom = np.pad(freedom * voxels, 1).astype(np.float32)
        self._chance = np.zeros(padded.shape, np.float32)

    def wins(self, winning: FloatArray, losing: FloatArray) -> Mask:
        """From where the walk more likely wins than loses, given each voxel's rates of both, per mm squared."""
        rates = winning.astype(np.float32), (winning + losing + LEAST_RATE).astype(np.float32)
        volumes = self._chance.ravel(), self._freedom.ravel()
        for _ in range(MOST_SWEEPS):
            if _sweep(*volumes, self._where, self._strides, self._closeness, *rates) < SETTLED:
                break
        return self._chance[1:-1, 1:-1, 1:-1] > 0.5
