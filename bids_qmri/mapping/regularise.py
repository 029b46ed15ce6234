"""A fit's signals and R2* regularised together, and its maps solved anew from them.

The channels are each contrast's signal at the mean echo time, and R2* times that signal. They are nearly linear in the
echoes, so their noise is even and independent, and bone or air beside the brain does not spill into it.
"""

from collections.abc import Sequence

import numpy as np

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.imaging.cubic import lagrange_weights
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.morphology import erode
from bids_qmri.imaging.resample import coarsen, resample
from bids_qmri.imaging.smooth_field import smooth_and_extend
from bids_qmri.mapping.scans import Scan
from bids_qmri.models.fitted import FittedMaps
from bids_qmri.models.multiparameter import FitOptions, solve_maps
from bids_qmri.models.patch_prior import regularise
from bids_qmri.parallel import map_chunks

NOISE_CELL_VOXELS = 6
NOISE_FWHM_CELLS = 5.0
# Iron gives R2* fine detail that no other map shows, so it keeps this share of what was removed.
R2STAR_KEPT = 0.2
TISSUE_LEVELS, LEAST_VOXELS_PER_LEVEL = 24, 2000
NOISE_OUTLIER = 2.0  # times the typical SD; misfit in the scalp is no noise


def _interpolated_correlation() -> FloatArray:
    """The correlation of white noise between neighbours after cubic interpolation, over all offsets."""
    taps = np.array([lagrange_weights(offset) for offset in np.linspace(0, 1, 16, False, dtype=np.float32)])
    covariance = np.array([(taps[:, : 4 - lag] * taps[:, lag:]).sum() for lag in range(4)])
    return covariance / covariance[0]


def _smooth_noise(sd: Image, inside: Mask, known: FloatArray | None = None) -> FloatArray:
    """The slowly varying root mean square of noisy estimates of an SD. It follows the shape `known`."""
    values = np.where(inside, sd.data if known is None else sd.data / known, np.float32(np.nan))
    typical = np.sqrt(np.nanmean(np.minimum(values, np.nanquantile(values[inside][::7], 0.95))[inside] ** 2))
    variance = sd.with_data(np.minimum(values / typical, 2 * NOISE_OUTLIER) ** 2)
    cells = coarsen(variance, NOISE_CELL_VOXELS * sd.grid.voxel_size.min())
    smooth = smooth_and_extend(cells, cells.data < NOISE_OUTLIER**2, NOISE_FWHM_CELLS * cells.grid.voxel_size.min())
    result = typical * np.sqrt(resample(smooth, sd.grid, fill=None).data)
    return result if known is None else result * known


def _roughness_sd(signal: Image, inside: Mask, correlation: FloatArray) -> FloatArray:
    """A single echo's noise SD, from the finest detail that it holds along all axes at once."""
    detail, within = signal.data, inside
    gain = 1.0
    for axis in np.flatnonzero(np.array(detail.shape) > 2):
        detail = np.diff(detail, 2, axis)
        within = within.take(range(1, within.shape[axis] - 1), axis)
        gain *= np.dot([6, -8, 2], np.pad(correlation, (0, 2))[:3])
    level = 1.4826 * np.nanmedian(abs(detail[within])) / np.sqrt(gain)
    return np.full(signal.grid.shape, level, np.float32)


def _correlation(scan: Scan, grid: Grid) -> FloatArray:
    """White noise stays white only where the scan's voxels are those of the maps."""
    voxels = np.linalg.inv(scan.echoes.affine) @ scan.transform @ grid.affine
    return np.array([1.0, 0, 0, 0]) if np.allclose(voxels, np.rint(voxels), atol=1e-3) else _interpolated_correlation()


def _restore_tissue_means(r2star: FloatArray, before: FloatArray, tissue: FloatArray, inside: Mask) -> None:
    """Give R2* back, in place, its mean at each value of a map that tells the tissues apart.

    Thin cortex lies between CSF and white matter, and a Gaussian prior draws it towards the line between the two.
    """
    lost = before - r2star
    known = inside & np.isfinite(lost) & np.isfinite(tissue)
    if known.sum() < LEAST_VOXELS_PER_LEVEL * TISSUE_LEVELS:
        return
    edges = np.quantile(tissue[known][::5], np.linspace(0, 1, TISSUE_LEVELS + 1))
    level = np.searchsorted(edges[1:-1], tissue[known])
    means = np.bincount(level, lost[known], TISSUE_LEVELS) / np.maximum(np.bincount(level, None, TISSUE_LEVELS), 1)
    r2star[known] += np.interp(tissue[known], (edges[1:] + edges[:-1]) / 2, means)


def regularise_fit(
    fitted: FittedMaps[Image],
    scans: Sequence[Scan],
    inside: Mask,
    b1: Image | None,
    options: FitOptions,
    strength: float,
) -> bool:
    """Lower the noise of the maps and signals in the object `inside`, in place. Returns whether that could be done.

    Errors and residuals stay those of the fit.
    """
    if not inside.any():
        return False
    protocol = [scan.weighting for scan in scans]
    grid = next(iter(fitted.s0.values())).grid
    box = bounding_box(inside, 3)
    inside = inside[box]
    like = fitted.s0[protocol[0].name].cropped(box)
    r2star = fitted.maps["R2starmap"].data[box] if "R2starmap" in fitted.maps else None
    times = np.zeros(len(protocol), np.float32)
    if r2star is not None:
        rate = np.nanmedian(r2star[inside])
        times[:] = [np.average(t, weights=np.exp(-2 * rate * np.array(t))) for t in (c.echo_times for c in protocol)]
    with np.errstate(all="ignore"):
        decays = [1.0 if r2star is None else np.exp(-r2star * time) for time in times]
        channels = [fitted.s0[each.name].data[box] * decay for each, decay in zip(protocol, decays, strict=True)]
        correlations = [_correlation(scan, grid) for scan in scans]
        noise = []
        for scan, signal, correlation in zip(scans, channels, correlations, strict=True):
            if residual := fitted.residuals.get(scan.weighting.name):
                gain = 1 / resample(scan.sensitivity, like.grid, fill=None).data if scan.sensitivity else None
                noise.append(
                    _smooth_noise(resample(residual, like.grid, order=0, fill=None), inside, gain)
                    / np.sqrt(scan.weighting.echo_count)
                )
            else:
                noise.append(_roughness_sd(like.with_data(signal), inside, correlation))
        if r2star is not None:
            level = np.mean(channels, 0)
            channels.append(r2star * level)
            correlations.append(np.mean(correlations, 0))
            if error := fitted.errors.get("R2starmap"):
                noise.append(_smooth_noise(like.with_data(error.data[box] * level), inside, noise[0]))
            else:
                noise.append(_roughness_sd(like.with_data(channels[-1]), inside, correlations[-1]))
        stack, noise_sd = np.stack(channels, -1), np.stack(noise, -1)
        del channels, noise, decays
        if not (noise_sd > 0).all():
            return False
        clean = regularise(stack, noise_sd, inside, np.array(correlations), strength)

    local_b1 = resample(b1, like.grid, fill=None).data if b1 else None

    def solve(start: int, stop: int) -> None:
        part = np.moveaxis(clean[start:stop], -1, 0)
        s0 = part[: len(protocol)]
        changed = (clean[start:stop] != stack[start:stop]).all(-1) & (s0 > 0).all(0)
        maps = {}
        with np.errstate(all="ignore"):
            if r2star is not None:
                maps["R2starmap"] = part[-1] / s0.mean(0)
                s0 = s0 * np.exp(maps["R2starmap"] * times[:, None, None, None])
            maps |= solve_maps(s0, protocol, 1.0 if local_b1 is None else local_b1[start:stop], options)
        targets = [*(fitted.maps[name] for name in maps), *(fitted.s0[each.name] for each in protocol)]
        for image, values in zip(targets, [*maps.values(), *s0], strict=True):
            np.copyto(image.data[box][start:stop], np.where(np.isinf(values), np.nan, values), where=changed)

    before = None if r2star is None else r2star.copy()
    map_chunks(solve, len(clean), 4)
    if r2star is not None and before is not None:
        if tissue := fitted.maps.get("MTsat") or fitted.maps.get("R1map"):
            _restore_tissue_means(r2star, before, tissue.data[box], erode(inside))
        r2star += np.float32(R2STAR_KEPT / max(strength, 1)) * (before - r2star)
    return clean is not stack
