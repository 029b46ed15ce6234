"""Which voxels are worth fitting: all but those that hold nothing but noise, far from anything else."""

from collections.abc import Sequence

import numpy as np

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.morphology import dilate, fill_holes
from bids_qmri.imaging.resample import coarsen, resample

CELL_VOXELS = 3
ABOVE_AIR = 1.5  # times the air's mean, from which a cell holds signal
AIR_QUANTILE = 0.05
MARGIN_CELLS = 2


def signal_cells(mean: Image, air_level: float) -> Image:
    """Where, on a coarse grid, a scan's mean image stands out of air whose mean was `air_level` as acquired."""
    cells = coarsen(mean, CELL_VOXELS * mean.grid.voxel_size.min())
    lit = cells.data[cells.data > 0]
    # Taking out a noise floor has lowered the air.
    level = min(air_level, float(np.quantile(lit, AIR_QUANTILE))) if len(lit) else air_level
    return cells.with_data(~(cells.data <= ABOVE_AIR * level))


def not_air(cells: Sequence[Image], transforms: Sequence[FloatArray], grid: Grid) -> Mask:
    """The voxels of `grid` at or near which any scan has signal, and all that they enclose."""
    placed = [
        resample(each, cells[0].grid, transform, order=0, fill=0).data > 0
        for each, transform in zip(cells, transforms, strict=True)
    ]
    near = fill_holes(dilate(np.any(placed, 0), MARGIN_CELLS))
    return resample(cells[0].with_data(near.astype(np.float32)), grid, fill=None).data > 0.5
