"""Stacks of volumes that were stored as 16-bit integers, read and held as such."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_qmri.imaging.image import Grid
from bids_qmri.imaging.nifti import read_grid, read_stored_into, shared_header
from bids_qmri.parallel import kernel, map_chunks, map_threads

TILE = 32  # voxels in a cache line


@kernel
def _interleave(source: np.ndarray, stack: np.ndarray, start: int, stop: int) -> None:
    """Copy rows `start` to `stop` of y from (volume, z, y, x) to (x, y, z, volume)."""
    volumes, depth, _, width = source.shape
    tile = np.empty((TILE * volumes, TILE), source.dtype)  # far-apart rows would evict each other from the cache
    for y in range(start, stop):
        for first_z in range(0, depth, TILE):
            planes = min(TILE, depth - first_z)
            for first_x in range(0, width, TILE):
                for z in range(planes):
                    for volume in range(volumes):
                        row, held = source[volume, first_z + z, y, first_x : first_x + TILE], tile[z * volumes + volume]
                        for x in range(len(row)):
                            held[x] = row[x]
                for x in range(min(TILE, width - first_x)):
                    target = stack[first_x + x, y].reshape(-1)[first_z * volumes : (first_z + planes) * volumes]
                    for n in range(len(target)):
                        target[n] = tile[n, x]


def is_compact(path: Path) -> bool:
    """Whether a file holds one volume of unscaled 16-bit integers."""
    image = shared_header(path)
    plain = isinstance(image, nib.Nifti1Image) and (image.dataobj.slope, image.dataobj.inter) == (1, 0)  # type: ignore[attr-defined]
    return plain and len(image.shape) == 3 and image.get_data_dtype() in (np.int16, np.uint16)


def read_compact(paths: Sequence[Path]) -> tuple[np.ndarray, Grid] | None:
    """The files as int16 (volume, z, y, x), and their one grid; None if they cannot be held so."""
    grid = read_grid(paths[0])
    if not all(is_compact(path) and read_grid(path).matches(grid) for path in paths):
        return None
    volumes = np.empty((len(paths), *grid.shape[::-1]), np.int16)

    def read(index: int) -> bool:
        signed = read_stored_into(paths[index], volumes[index]).kind == "i"
        return signed or bool(volumes[index].min() >= 0)

    return (volumes, grid) if all(map_threads(read, range(len(paths)))) else None


def interleaved(volumes: np.ndarray) -> np.ndarray:
    """(volume, z, y, x) as (x, y, z, volume)."""
    stack = np.empty(volumes.shape[::-1], volumes.dtype)
    map_chunks(lambda start, stop: _interleave(volumes, stack, start, stop), volumes.shape[2], 16)
    return stack
