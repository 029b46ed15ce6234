"""Trilinear interpolation of many images of one grid at the same points, which are located only once."""

import numpy as np
from numpy.typing import NDArray

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import POINTS_PER_CHUNK, sample
from bids_qmri.parallel import kernel, map_chunks


@kernel
def _locate(
    points: FloatArray, matrix: FloatArray, shape: NDArray[np.intp], corners: NDArray[np.intp], offsets: FloatArray
) -> None:
    """The flat index of the voxel before each point, or -1 outside; and how far beyond that voxel the point lies."""
    for n in range(len(points)):
        corner, inside = 0, True
        for axis in range(3):
            place = matrix[axis, 3]
            for other in range(3):
                place += matrix[axis, other] * points[n, other]
            inside &= -0.501 <= place <= shape[axis] - 0.499
            place = min(max(place, 0.0), shape[axis] - 1.0) if inside else 0.0
            corner = corner * shape[axis] + int(place)
            offsets[n, axis] = place - int(place)
        corners[n] = corner if inside else -1


@kernel
def _gather(
    flat: FloatArray, plane: int, row: int, corners: NDArray[np.intp], offsets: FloatArray, fill: float, out: FloatArray
) -> None:
    for n in range(len(corners)):
        if corners[n] < 0:
            out[n] = fill
            continue
        u, v, w = offsets[n, 0], offsets[n, 1], offsets[n, 2]
        # Unsigned offsets spare the checks for negative indices.
        near, dx, dy, dz = np.uint64(corners[n]), np.uint64((u > 0) * plane), np.uint64((v > 0) * row), np.uint64(w > 0)
        p, q, r, s = flat[near], flat[near + dy], flat[near + dx], flat[near + dx + dy]
        p += w * (flat[near + dz] - p)
        q += w * (flat[near + dy + dz] - q)
        r += w * (flat[near + dx + dz] - r)
        s += w * (flat[near + dx + dy + dz] - s)
        p += v * (q - p)
        out[n] = p + u * (r + v * (s - r) - p)


class Stencil:
    """World points (..., 3), located on a grid."""

    def __init__(self, grid: Grid, points: FloatArray) -> None:
        self.points = points
        self._grid = grid
        flat = np.ascontiguousarray(points, np.float32).reshape(-1, 3)
        self._corners = np.empty(len(flat), np.intp)
        self._offsets = np.empty_like(flat)
        how = np.linalg.inv(grid.affine), np.array(grid.shape)
        map_chunks(
            lambda a, b: _locate(flat[a:b], *how, self._corners[a:b], self._offsets[a:b]), len(flat), POINTS_PER_CHUNK
        )

    @property
    def inside(self) -> NDArray[np.bool_]:
        """Which points lie on the grid."""
        return (self._corners >= 0).reshape(self.points.shape[:-1])

    def sample(self, image: Image, fill: float = np.nan) -> FloatArray:
        """What `resample.sample` gives for a 3D image; faster, if that lies on the grid."""
        if not image.grid.matches(self._grid):
            return sample(image, self.points, fill=fill)
        flat = np.ascontiguousarray(image.data, np.float32).ravel()
        _, height, width = self._grid.shape
        out = np.empty(len(self._corners), np.float32)

        def gather(start: int, stop: int) -> None:
            part = slice(start, stop)
            _gather(flat, height * width, width, self._corners[part], self._offsets[part], float(fill), out[part])

        map_chunks(gather, len(out), POINTS_PER_CHUNK)
        return out.reshape(self.points.shape[:-1])
