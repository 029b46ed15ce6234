"""Saved transforms applied to a series: one for the whole volume, or one for each slice."""

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import Order, resample


def _inverse(matrix: np.ndarray) -> np.ndarray:
    if (
        not np.allclose(matrix[-1], np.eye(len(matrix))[-1])
        or np.linalg.matrix_rank(matrix[:-1, :-1]) < len(matrix) - 1
    ):
        raise InputError("A transform must be invertible, with a last row of zeros and a 1. Is the matrix transposed?")
    return np.linalg.inv(matrix)


def transform_series(series: Image, matrices: np.ndarray, grid: Grid, order: Order = 1) -> Image:
    """Move a 3D or 4D image onto `grid`, with NaN where it does not reach. Matrices send the source to the target.

    One 4x4 matrix acts on world mm. A stack (slices, 3, 3) acts on the voxel indices (i, j, 1) of each slice.
    """
    if matrices.shape == (4, 4):
        return resample(series, grid, _inverse(matrices), order)
    if matrices.shape != (grid.shape[2], 3, 3) or series.data.shape[2] != grid.shape[2]:
        raise InputError(
            f"There are {len(matrices)} slice transforms for {series.data.shape[2]} source and {grid.shape[2]} target "
            "slices. All three must be equal."
        )
    slices = []
    plane = Grid((*grid.shape[:2], 1), np.eye(4))
    for index, matrix in enumerate(matrices):
        in_plane = np.eye(4)
        in_plane[np.ix_([0, 1, 3], [0, 1, 3])] = _inverse(matrix)
        slices.append(resample(Image(series.data[:, :, index : index + 1], np.eye(4)), plane, in_plane, order).data)
    return Image(np.concatenate(slices, axis=2), grid.affine)
