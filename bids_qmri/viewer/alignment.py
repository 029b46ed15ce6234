"""Manual registration: between the numbers that the user adjusts and the matrices that `series transform` applies.

A pose is shift (mm), turn (degrees about x, y, z), scale and shear, three numbers each. Shear has no control on the
page; it lets any saved matrix be reopened unchanged. A 3D pose acts on the world, about the source's centre. A
slice's pose acts along the reference's first two voxel axes, about the centre of its slice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid

Pose = Mapping[str, Sequence[float]]
_ABOVE_DIAGONAL = np.triu_indices(3, 1)
_IN_PLANE = np.ix_([0, 1, 3], [0, 1, 3])


def compose(pose: Pose, centre: np.ndarray) -> np.ndarray:
    """The 4x4 matrix that scales, shears, turns and then shifts."""
    shear = np.eye(3)
    shear[_ABOVE_DIAGONAL] = pose["shear"]
    linear = Rotation.from_euler("xyz", pose["turn"], degrees=True).as_matrix() @ shear @ np.diag(pose["scale"])
    if not abs(np.linalg.det(linear)) > 1e-9:
        raise InputError("A scale of 0 leaves nothing of the image. Choose another.")
    return from_matvec(linear, centre + pose["shift"] - linear @ centre)


def decompose(matrix: np.ndarray, centre: np.ndarray) -> Pose:
    """The inverse of `compose`. A mirror image gets a negative scale along x."""
    linear = matrix[:3, :3]
    if not np.allclose(matrix[3], [0, 0, 0, 1]) or np.linalg.matrix_rank(linear) < 3:
        raise InputError("This matrix is no transform: it must be invertible, and end in a row of zeros and a 1.")
    rotation, upper = np.linalg.qr(linear)
    signs = np.sign(upper.diagonal()) * [np.sign(np.linalg.det(linear)), 1, 1]
    rotation, upper = rotation * signs, upper * signs[:, None]
    return {
        "shift": (linear @ centre + matrix[:3, 3] - centre).tolist(),
        "turn": Rotation.from_matrix(rotation).as_euler("xyz", degrees=True).tolist(),
        "scale": upper.diagonal().tolist(),
        "shear": (upper / upper.diagonal())[_ABOVE_DIAGONAL].tolist(),
    }


@dataclass(frozen=True)
class Pair:
    """The grids of the image that moves, and of the one that stays."""

    source: Grid
    reference: Grid

    def _slice_frame(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Reference voxels to mm; source voxels to the same mm, as the headers have it; and the slice's centre."""
        if self.source.shape[2] != self.reference.shape[2]:
            raise InputError(
                f"The source has {self.source.shape[2]} slices and the reference {self.reference.shape[2]}. "
                "Register them in 3D, or choose images with the same slices."
            )
        to_mm, start = np.diag([*self.reference.voxel_size[:2], 1, 1]), np.eye(4)
        between = np.linalg.inv(self.reference.affine) @ self.source.affine
        if abs(between[2, :2]).max() < 0.1 * abs(between[:2, :2]).max():  # else the slices are far from parallel
            start[_IN_PLANE] = between[_IN_PLANE]
        return to_mm, to_mm @ start, np.append((np.array(self.reference.shape[:2]) - 1) / 2 * to_mm.diagonal()[:2], 0)

    def matrices(self, poses: Sequence[Pose], per_slice: bool) -> np.ndarray:
        """One 4x4 matrix on world mm, or (slices, 3, 3) on voxel indices."""
        if not per_slice:
            return compose(poses[0], self.source.centre)
        to_mm, start, centre = self._slice_frame()
        return np.array([(np.linalg.inv(to_mm) @ compose(pose, centre) @ start)[_IN_PLANE] for pose in poses])

    def poses(self, rows: np.ndarray) -> tuple[list[Pose], bool]:
        """The poses in the rows of a saved transform, and whether they are per slice."""
        if rows.shape == (4, 4):
            return [decompose(rows, self.source.centre)], False
        if rows.shape != (3 * self.reference.shape[2], 3):
            raise InputError(
                f"A transform has 4 rows of 4 numbers, or 3 rows of 3 for each of the {self.reference.shape[2]} "
                f"slices. This file has {len(rows)} rows of {rows.shape[1]}."
            )
        to_mm, start, centre = self._slice_frame()
        poses = []
        for matrix in rows.reshape(-1, 3, 3):
            whole = np.eye(4)
            whole[_IN_PLANE] = matrix
            poses.append(decompose(to_mm @ whole @ np.linalg.inv(start), centre))
        return poses, True
