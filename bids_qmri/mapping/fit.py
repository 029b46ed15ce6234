"""The scans of a collection fitted slab by slab, so that no whole resampled echo is ever held."""

from collections.abc import Sequence

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.mapping.scans import Scan
from bids_qmri.models.decay import fit_decay
from bids_qmri.models.fitted import FittedMaps
from bids_qmri.models.multiparameter import VOXELS_PER_CHUNK, FitOptions, collect_chunks, fit_voxels
from bids_qmri.parallel import map_chunks


def _slab(grid: Grid, start: int, stop: int) -> Grid:
    return grid.cropped((slice(start, stop), *(slice(0, count) for count in grid.shape[1:])))


def _planes_per_chunk(grid: Grid) -> int:
    return max(1, VOXELS_PER_CHUNK // (grid.shape[1] * grid.shape[2]))


def fit_scans(scans: Sequence[Scan], b1: Image | None, options: FitOptions) -> FittedMaps[Image]:
    """The maps on the grid of the first scan, on which `b1` lies too."""
    grid = scans[0].echoes.grid
    protocol = [scan.weighting for scan in scans]

    def fit_slab(start: int, stop: int) -> FittedMaps[FloatArray]:
        slab = _slab(grid, start, stop)
        echoes, noise = zip(*(scan.corrected(slab) for scan in scans), strict=True)
        local_b1 = b1.data[start:stop].ravel() if b1 else 1.0
        least_noise = None if noise[0] is None else np.stack(noise)
        fitted = fit_voxels(np.concatenate(echoes), protocol, local_b1, options, least_noise_sd=least_noise)
        return fitted.apply(lambda values: values.reshape(slab.shape))

    return collect_chunks(fit_slab, grid.shape[0], _planes_per_chunk(grid)).apply(lambda data: Image(data, grid.affine))


def own_r2star(scan: Scan) -> Image:
    """R2* of one contrast by OLS, not interpolated but placed in the maps' world. Its scatter is the motion index."""
    data = scan.echoes.data
    r2star = np.empty(data.shape[:3], np.float32)

    def fit_slab(start: int, stop: int) -> None:
        fit = fit_decay(data[start:stop].reshape(-1, data.shape[3]).T, [scan.weighting.echo_times], "ols")
        r2star[start:stop] = fit.r2star.reshape(-1, *data.shape[1:3])

    map_chunks(fit_slab, len(data), _planes_per_chunk(scan.echoes.grid))
    return scan.echoes.with_data(r2star).moved(np.linalg.inv(scan.transform))
