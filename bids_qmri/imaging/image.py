"""Arrays placed in the world. World coordinates are RAS+ millimetres."""

import math
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

THUMBNAIL_VOXELS = 4_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Three voxel counts, and the 4x4 affine from voxel indices to the world."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def voxel_size(self) -> np.ndarray:
        """Edge lengths in mm."""
        return voxel_sizes(self.affine)

    @property
    def voxel_volume(self) -> float:
        """In cubic mm."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def centre(self) -> np.ndarray:
        return apply_affine(self.affine, (np.array(self.shape) - 1) / 2)

    def matches(self, other: "Grid") -> bool:
        """Whether the voxels coincide, to the precision of a NIfTI header."""
        drift = abs(self.affine - other.affine)[:3] @ [*self.shape, 1]
        return self.shape == other.shape and bool(drift.max() < 5e-3 * self.voxel_size.min())

    def with_voxel_size(self, size: float | np.ndarray) -> "Grid":
        """A grid with the same centre and axes that covers this one with voxels of `size` mm."""
        scale = size / self.voxel_size
        shape = np.ceil(np.array(self.shape) / scale - 1e-4).astype(int)
        affine = self.affine @ np.diag([*scale, 1])
        affine[:3, 3] = self.centre - affine[:3, :3] @ (shape - 1) / 2
        return Grid(tuple(shape.tolist()), affine)

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """The part within three slices, which may reach beyond the grid."""
        affine = self.affine.copy()
        affine[:3, 3] = apply_affine(self.affine, [part.start for part in box])
        return Grid(tuple(int(part.stop - part.start) for part in box), affine)

    def positions(self) -> np.ndarray:
        """World coordinates of every voxel, shape (x, y, z, 3)."""
        positions = np.empty((*self.shape, 3), np.float32)
        i, j, k = np.indices(self.shape, np.float32, sparse=True)
        for axis, row in enumerate(self.affine[:3].astype(np.float32)):
            np.add(row[0] * i + row[1] * j, row[2] * k + row[3], out=positions[..., axis])
        return positions


@dataclass(frozen=True, eq=False)
class Image:
    """An array with three spatial axes, and optionally a fourth for volumes or components."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def grid(self) -> Grid:
        return Grid(self.data.shape[:3], self.affine)

    def with_data(self, data: np.ndarray) -> "Image":
        """Other values at the same place."""
        return Image(data, self.affine)

    def moved(self, transform: np.ndarray) -> "Image":
        """The same voxels, placed where a 4x4 world transform sends them. Nothing is interpolated."""
        return Image(self.data, transform @ self.affine)

    def cropped(self, box: tuple[slice, ...]) -> "Image":
        return Image(np.ascontiguousarray(self.data[box]), self.grid.cropped(box).affine)

    def thinned(self, step: int) -> "Image":
        """Every `step`-th voxel along each axis."""
        return Image(np.ascontiguousarray(self.data[::step, ::step, ::step]), self.affine @ np.diag([step] * 3 + [1]))

    def thumbnail(self) -> "Image":
        """The image with few enough voxels to be kept for pictures and samples."""
        return self.thinned(thumbnail_step(self.grid))


def thumbnail_step(grid: Grid) -> int:
    return math.ceil((math.prod(grid.shape) / THUMBNAIL_VOXELS) ** (1 / 3))


def bounding_box(mask: np.ndarray, margin: int | np.ndarray = 0) -> tuple[slice, ...]:
    """Slices around the true voxels of a non-empty 3D mask, widened by `margin` voxels where there is room."""
    box = []
    for axis, extra in enumerate(np.broadcast_to(margin, 3)):
        found = np.flatnonzero(mask.any(axis=tuple(other for other in range(3) if other != axis)))
        box.append(slice(int(max(found[0] - extra, 0)), int(min(found[-1] + 1 + extra, mask.shape[axis]))))
    return tuple(box)
