"""The scans of a collection fitted slab by slab, so that no whole resampled echo is ever held."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.smooth_field import smooth_and_extend
from bids_qmri.mapping.agreement import DisturbedScan
from bids_qmri.mapping.scans import Scan
from bids_qmri.models.decay import fit_decay
from bids_qmri.models.fitted import FittedMaps
from bids_qmri.models.multiparameter import VOXELS_PER_CHUNK, FitOptions, collect_chunks, fit_voxels
from bids_qmri.parallel import map_chunks

TISSUE_R1 = (0.15, 5.0)  # 1/s, from CSF to fat


def _slab(grid: Grid, start: int, stop: int) -> Grid:
    return grid.cropped((slice(start, stop), *(slice(0, count) for count in grid.shape[1:])))


def _planes_per_chunk(grid: Grid) -> int:
    return max(1, VOXELS_PER_CHUNK // (grid.shape[1] * grid.shape[2]))


def fit_scans(
    scans: Sequence[Scan], b1: Image | None, options: FitOptions, disturbed: Mapping[str, DisturbedScan] | None = None
) -> FittedMaps[Image]:
    """The maps on the grid of the first scan, on which `b1` lies too. The `disturbed` contrasts are weighted down."""
    grid = scans[0].echoes.grid
    protocol = [scan.weighting for scan in scans]
    names = [contrast.name for contrast in protocol]

    def fit_slab(start: int, stop: int) -> FittedMaps[FloatArray]:
        slab = _slab(grid, start, stop)
        echoes, noise = zip(*(scan.corrected(slab) for scan in scans), strict=True)
        local_b1 = b1.data[start:stop].ravel() if b1 else 1.0
        least_noise = None if noise[0] is None else np.stack(noise)
        weights = {names.index(name): scan.on(slab) for name, scan in (disturbed or {}).items()}
        fitted = fit_voxels(
            np.concatenate(echoes), protocol, local_b1, options, least_noise_sd=least_noise, disturbances=weights
        )
        return fitted.apply(lambda values: values.reshape(slab.shape))

    return collect_chunks(fit_slab, grid.shape[0], _planes_per_chunk(grid)).apply(lambda data: Image(data, grid.affine))


def rough_r1(scans: Sequence[Scan], b1: Image) -> Image:
    """R1 on the coarse grid of a transmit field in the maps' world: held to tissue's range, smoothed and carried on."""
    echoes = np.concatenate([scan.corrected(b1.grid)[0] for scan in scans])
    protocol = [scan.weighting for scan in scans]
    fitted = fit_voxels(echoes, protocol, b1.data.ravel(), FitOptions(), with_errors=False)
    r1 = b1.with_data(fitted.maps["R1map"].clip(*TISSUE_R1).reshape(b1.grid.shape))
    power = np.nan_to_num(echoes[0]).reshape(b1.grid.shape) ** 2 * np.isfinite(r1.data)
    if not power.any():
        return b1.with_data(np.full(b1.grid.shape, np.nan, np.float32))
    return smooth_and_extend(r1, np.minimum(power / np.average(power, weights=power), 1), b1.grid.voxel_size.min())


def own_r2star(scan: Scan) -> Image:
    """R2* of one contrast by OLS, not interpolated but placed in the maps' world. Its scatter is the motion index."""
    data = scan.echoes.data
    r2star = np.empty(data.shape[:3], np.float32)

    def fit_slab(start: int, stop: int) -> None:
        fit = fit_decay(data[start:stop].reshape(-1, data.shape[3]).T, [scan.weighting.echo_times], "ols")
        r2star[start:stop] = fit.r2star.reshape(-1, *data.shape[1:3])

    map_chunks(fit_slab, len(data), _planes_per_chunk(scan.echoes.grid))
    return scan.echoes.with_data(r2star).moved(np.linalg.inv(scan.transform))
