"""Gaussian smoothing, with widths as FWHM in mm."""

from collections.abc import Sequence

import numpy as np

from bids_qmri.imaging.image import Image
from bids_qmri.parallel import kernel, map_chunks

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
Width = float | Sequence[float] | np.ndarray


@kernel
def _convolve_rows(source: np.ndarray, taps: np.ndarray, result: np.ndarray, start: int, stop: int) -> None:
    """Along the middle axis of 3D arrays, for the flat (first, middle) indices from start to stop."""
    length, radius = source.shape[1], len(taps) // 2
    for flat in range(start, stop):
        i, j = flat // length, flat % length
        row = result[i, j]
        for other in range(max(j - radius, 0), min(j + radius + 1, length)):
            weight, neighbour = taps[other - j + radius], source[i, other]
            for k in range(len(row)):
                row[k] += weight * neighbour[k]


@kernel
def _convolve_last(source: np.ndarray, taps: np.ndarray, result: np.ndarray, start: int, stop: int) -> None:
    """The same where the last axis is too short to vectorise, for the first indices from start to stop."""
    channels = source.shape[2]
    length, margin = source.shape[1] * channels, len(taps) // 2 * channels
    padded = np.zeros(length + 2 * margin, np.float32)
    for i in range(start, stop):
        inner, values, row = padded[margin : margin + length], source[i].reshape(-1), result[i].reshape(-1)
        for k in range(length):
            inner[k] = values[k]
        for tap in range(len(taps)):
            weight, shifted = taps[tap], padded[tap * channels : tap * channels + length]
            for k in range(length):
                row[k] += weight * shifted[k]


def _convolve(data: np.ndarray, taps: np.ndarray, axis: int) -> np.ndarray:
    source = data.reshape(int(np.prod(data.shape[:axis])), data.shape[axis], -1)
    result = np.zeros(source.shape, np.float32)
    convolve, count = (
        (_convolve_last, len(source)) if axis == 2 else (_convolve_rows, source.shape[0] * source.shape[1])
    )
    map_chunks(lambda a, b: convolve(source, taps, result, a, b), count, max(1, count * (1 << 19) // data.size))
    return result.reshape(data.shape)


def gaussian(data: np.ndarray, sigma: Width) -> np.ndarray:
    """Smooth the first three axes of finite data, taken as zero beyond the edge. `sigma` is in voxels."""
    data = np.ascontiguousarray(data, np.float32)
    for axis, width in enumerate(np.broadcast_to(sigma, 3)):
        if width > 0.1 and data.shape[axis] > 1:
            radius = int(4 * width + 0.5)
            taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
            data = _convolve(data, (taps / taps.sum()).astype(np.float32), axis)
    return data


def smooth(image: Image, fwhm: Width) -> Image:
    """Smooth by one width, or one per voxel axis. NaN counts as zero."""
    sigma = np.asarray(fwhm) / FWHM_PER_SIGMA / image.grid.voxel_size
    return image.with_data(gaussian(np.where(np.isfinite(image.data), image.data, 0), sigma))


def _even_mean(data: np.ndarray, sigma: Width) -> np.ndarray:
    """The local mean with equal weights, whose sum is a product of one factor for each axis."""
    result = gaussian(data, sigma)
    result = result.copy() if result is data else result
    first, second, third = (
        gaussian(np.ones([count if axis == n else 1 for n in range(3)], np.float32), sigma)
        for axis, count in enumerate(data.shape)
    )
    result *= 1 / first
    result *= 1 / (second * third)
    return result


def weighted_smooth(image: Image, weight: np.ndarray, fwhm: Width, least_weight: float = 1e-6) -> Image:
    """The local weighted mean of the finite voxels; NaN where the smoothed weight is not above `least_weight`."""
    sigma = np.asarray(fwhm) / FWHM_PER_SIGMA / image.grid.voxel_size
    known = np.isfinite(image.data)
    if np.ndim(weight) == 0 and weight == 1 and least_weight < 0.01 and image.data.ndim == 3 and known.all():
        return image.with_data(_even_mean(image.data, sigma))
    weight = np.where(known, weight, 0).astype(np.float32, copy=False)
    with np.errstate(invalid="ignore", divide="ignore"):
        total, share = gaussian(np.where(weight != 0, image.data * weight, 0), sigma), gaussian(weight, sigma)
        return image.with_data(np.where(share > least_weight, total / share, np.float32(np.nan)))
