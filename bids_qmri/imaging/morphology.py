"""Binary masks. Steps alternate between faces and the full cube, which approximates a ball."""

import numpy as np
from scipy import ndimage


def dilate(mask: np.ndarray, steps: int = 1, within: np.ndarray | None = None) -> np.ndarray:
    """Grow a mask by `steps` voxels, optionally only through the voxels of `within`."""
    for step in range(steps):
        grown = mask.copy()
        for axis in range(3):
            source = np.moveaxis(grown.copy() if step % 3 == 1 else mask, axis, 0)
            target = np.moveaxis(grown, axis, 0)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        mask = grown if within is None else grown & (within | mask)
    return mask


def erode(mask: np.ndarray, steps: int = 1) -> np.ndarray:
    """Shrink a mask by `steps` voxels, but not from the edge of the array."""
    return ~dilate(~mask, steps)


def largest_component(mask: np.ndarray) -> np.ndarray:
    """The largest connected part of a mask."""
    labels, count = ndimage.label(mask)
    return labels == 1 + np.argmax(np.bincount(labels[mask])[1:]) if count else mask


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """The mask with everything that it encloses."""
    return ~largest_component(np.pad(~mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]
