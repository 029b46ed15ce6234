"""Gaussian smoothing, with widths as FWHM in mm."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Image
from bids_qmri.parallel import map_chunks, map_threads

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
Width = float | Sequence[float] | np.ndarray
LEAST_SIGMA = 0.1  # voxels; a narrower kernel changes nothing
REACH_SIGMAS = 4
ROWS_PER_BLOCK = 16
VALUES_PER_CHUNK = 1 << 16  # stays in a core's own cache


class _Block(NamedTuple):
    """Some rows of a convolution's banded matrix, without the zeros on either side."""

    rows: slice
    columns: slice
    weights: FloatArray


@functools.lru_cache(maxsize=256)
def _blocks(length: int, sigma: float, channels: int = 1) -> tuple[_Block, ...]:
    """The Gaussian along an axis whose voxels hold `channels` values each. BLAS applies it faster than any loop."""
    radius = int(REACH_SIGMAS * sigma + 0.5)
    total = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2).sum()
    count = max(ROWS_PER_BLOCK // channels, radius)
    blocks = []
    for start in range(0, length, count):
        rows = np.arange(start, min(start + count, length))
        columns = np.arange(max(start - radius, 0), min(start + count + radius, length))
        gaps = abs(rows[:, None] - columns)
        weights = np.kron(np.exp(-0.5 * (gaps / sigma) ** 2) * (gaps <= radius) / total, np.eye(channels))
        row_span, column_span = (slice(channels * each[0], channels * (each[-1] + 1)) for each in (rows, columns))
        blocks.append(_Block(row_span, column_span, weights.astype(np.float32)))
    return tuple(blocks)


def _along_first(data: FloatArray, sigma: float) -> FloatArray:
    source = data.reshape(len(data), -1)
    result = np.empty_like(source)
    map_threads(lambda b: np.matmul(b.weights, source[b.columns], out=result[b.rows]), _blocks(len(data), sigma))
    return result.reshape(data.shape)


def _within_planes(data: FloatArray, second: float, third: float) -> None:
    """Smooth the second and third axes in place, a few planes at a time."""
    _, height, width = data.shape[:3]
    channels = math.prod(data.shape[3:])

    def smooth_planes(start: int, stop: int) -> None:
        source = data[start:stop].reshape(stop - start, height, -1)
        between = np.empty_like(source) if second else source.copy()
        for block in _blocks(height, second) if second else ():
            np.matmul(block.weights, source[:, block.columns], out=between[:, block.rows])
        lines = between.reshape(-1, width * channels)
        target = source.reshape(lines.shape)
        if not third:
            target[:] = lines
        for block in _blocks(width, third, channels) if third else ():
            np.matmul(lines[:, block.columns], block.weights.T, out=target[:, block.rows])

    map_chunks(smooth_planes, len(data), max(1, VALUES_PER_CHUNK // data[0].size))


def gaussian(data: np.ndarray, sigma: Width) -> FloatArray:
    """Smooth the first three axes of finite data, taken as zero beyond the edge. `sigma` is in voxels."""
    data = np.ascontiguousarray(data, np.float32)
    first, second, third = (
        float(width) if width > LEAST_SIGMA and count > 1 else 0.0
        for width, count in zip(np.broadcast_to(sigma, 3), data.shape, strict=False)
    )
    if not (first or second or third):
        return data
    result = _along_first(data, first) if first else data.copy()
    _within_planes(result, second, third)
    return result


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
