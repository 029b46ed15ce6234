"""Denoising by principal components in small windows, across all the images of a session.

MPPCA: Veraart et al. 2016 (NeuroImage 142:394). LCPCA: Bazin et al. 2019 (Front Neurosci 13:1066).
They differ in how the rank is chosen. Both keep each image's mean in a window, so that a weak difference between images
that all its voxels share is never taken for noise, and both give more weight to windows that keep fewer components.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qmri.errors import InputError
from bids_qmri.parallel import kernel, map_threads

LEAST_IMAGES = 4
LEAST_VOXELS = 8
PHASE_SMOOTHING = 2.0  # SD in voxels: wide enough that a voxel's own noise hardly enters its smooth phase


@dataclass(frozen=True, eq=False)
class Denoised:
    """The denoised magnitudes, the SD of the noise in the input, and the mean number of components kept.

    With phase, the SD is that of the real or the imaginary part. Both 3D maps are NaN where nothing was denoised.
    """

    data: np.ndarray
    noise_sd: np.ndarray
    rank: np.ndarray


@kernel
def _random_matrix_rank(powers: np.ndarray, rows: int, columns: int) -> tuple[int, float]:
    """The rank after which the descending squared singular values are as narrow as noise, and that noise's variance."""
    variance = 0.0
    for rank in range(len(powers)):
        variance = powers[rank:].sum() / ((rows - rank) * (columns - rank))
        if powers[rank] - powers[-1] <= 4 * variance * math.sqrt(rows * columns):
            return rank, variance
    return len(powers), variance


@kernel
def _rank_above_line(powers: np.ndarray, margin: float) -> int:
    """How many leading singular values exceed `margin` times the line through their smaller half."""
    values, half = np.sqrt(powers), len(powers) // 2
    middle = (half + len(values) - 1) / 2
    offsets = np.arange(half, len(values)) - middle
    level, slope = values[half:].mean(), (offsets * values[half:]).sum() / (offsets**2).sum()
    for rank in range(half):
        if values[rank] <= margin * (level + slope * (rank - middle)):
            return rank
    return half


@kernel
def _denoise_matrix(matrix: np.ndarray, margin: float) -> tuple[np.ndarray, int, float]:
    """Voxels by images without their noise components; the rank; the noise SD. A margin of 0 means MPPCA."""
    voxels, images = matrix.shape
    mean = matrix.sum(axis=0) / voxels
    centred = matrix - mean
    freedom = voxels - 1
    powers, vectors = np.linalg.eigh(np.conj(centred).T @ centred)
    powers = np.maximum(powers[::-1][: min(freedom, images)], 0)
    rank, variance = _random_matrix_rank(powers, freedom, images)
    if margin:
        rank = _rank_above_line(powers, margin)
    if rank == 0:
        return centred * 0 + mean, rank, math.sqrt(variance)
    basis = np.ascontiguousarray(vectors[:, images - rank :])
    return (centred @ basis) @ np.conj(basis).T + mean, rank, math.sqrt(variance)


@kernel
def _add_windows(
    data: np.ndarray,
    usable: np.ndarray,
    corners: tuple[np.ndarray, np.ndarray, np.ndarray],
    size: tuple[int, int, int],
    margin: float,
    scratch: np.ndarray,
    total: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Add each window's weighted estimate to `total`, and its weight, count, noise SD and rank to `tallies`."""
    places = np.empty((len(scratch), 3), np.int64)
    present = np.empty(data.shape[3], np.bool_)
    for x0 in corners[0]:
        for y0 in corners[1]:
            for z0 in corners[2]:
                count = 0
                present[:] = False
                for x in range(x0, x0 + size[0]):
                    for y in range(y0, y0 + size[1]):
                        for z in range(z0, z0 + size[2]):
                            if usable[x, y, z]:
                                places[count, 0], places[count, 1], places[count, 2] = x, y, z
                                for image in range(len(present)):
                                    scratch[count, image] = data[x, y, z, image]
                                    present[image] |= data[x, y, z, image] != 0
                                count += 1
                images = np.flatnonzero(present)  # a zero-filled image has no noise, and would spoil the spectrum
                if count < LEAST_VOXELS or len(images) < LEAST_IMAGES:
                    continue
                matrix = scratch[:count] if present.all() else np.ascontiguousarray(scratch[:count][:, images])
                clean, rank, noise = _denoise_matrix(matrix, margin)
                weight = 1 / (1 + rank)
                for row in range(count):
                    x, y, z = places[row, 0], places[row, 1], places[row, 2]
                    for column in range(len(images)):
                        total[x, y, z, images[column]] += weight * clean[row, column]
                    for index, value in enumerate((weight, 1.0, noise, float(rank))):
                        tallies[x, y, z, index] += value


def _window_shape(shape: tuple[int, ...], window: int) -> tuple[int, ...]:
    """A cube, widened along the other axes where the image is too thin to give it as many voxels."""
    width = window
    while math.prod(min(width, length) for length in shape) < window**3 and width < max(shape):
        width += 1
    return tuple(min(width, length) for length in shape)


def _checked(data: np.ndarray, mask: np.ndarray | None, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The data in single precision, and the voxels that can be used."""
    if data.ndim != 4 or data.shape[3] < LEAST_IMAGES:
        raise InputError(f"Denoising needs at least {LEAST_IMAGES} images on one grid. Switch it off.")
    if window < 2 or (mask is not None and mask.shape != data.shape[:3]):
        raise InputError("Denoising needs a window of at least 2 voxels, and a mask of the images' shape.")
    data = np.ascontiguousarray(data, np.complex64 if np.iscomplexobj(data) else np.float32)
    usable = np.stack([np.isfinite(plane).all(axis=-1) & plane.any(axis=-1) for plane in data])
    return data, usable if mask is None else usable & (mask > 0)


def _without_noise_floor(mean: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """The signal behind the mean of Rician magnitudes: sqrt(mean^2 - sd^2) to first order, but never zero.

    Denoising turns the noise into a floor, which would lift the late echoes and so lower R2*.
    """
    return mean * (np.abs(mean) / np.hypot(mean, noise_sd))


def _denoise(data: np.ndarray, channels: np.ndarray, usable: np.ndarray, window: int, margin: float) -> Denoised:
    """Denoise `channels`, which are `data` or its real and imaginary parts, in windows that overlap by half."""
    size = _window_shape(usable.shape, window)
    xs, ys, zs = (
        np.unique([*range(0, length - width, max(width // 2, 1)), length - width])
        for length, width in zip(usable.shape, size, strict=True)
    )
    total, tallies = np.zeros_like(channels), np.zeros((*usable.shape, 4), np.float32)

    def add(rows: np.ndarray) -> None:
        scratch = np.empty((math.prod(size), channels.shape[3]), np.result_type(channels, np.float64))
        _add_windows(channels, usable, (rows, ys, zs), size, margin, scratch, total, tallies)

    # Slabs of one parity never touch, so that every sum has the same order with any number of threads.
    slabs = [xs[start : start + 3] for start in range(0, len(xs), 3)]
    for parity in (0, 1):
        map_threads(add, slabs[parity::2])
    has_phase = np.iscomplexobj(data)
    result = np.empty(data.shape, np.float32) if has_phase else total
    with np.errstate(invalid="ignore"):
        noise, rank = tallies[..., 2] / tallies[..., 1], tallies[..., 3] / tallies[..., 1]
        for index, (plane, weight) in enumerate(zip(data, tallies[..., :1], strict=True)):
            clean = total[index].view(data.dtype) / weight
            clean = clean if has_phase else _without_noise_floor(clean, noise[index, ..., None])
            clean = np.where(np.isfinite(clean) & (plane != 0), clean, plane)
            result[index] = np.abs(clean) if has_phase else clean
    return Denoised(result, noise / math.sqrt(2) if np.iscomplexobj(channels) else noise, rank)


def mppca(data: np.ndarray, mask: np.ndarray | None = None, window: int = 4) -> Denoised:
    """Drop the components that follow the Marchenko-Pastur law of noise. `data` is (x, y, z, images), real or complex.

    Magnitudes lose their Rician floor too. Zeros, voxels with a NaN and voxels outside `mask` stay as they are.
    """
    data, usable = _checked(data, mask, window)
    return _denoise(data, data, usable, window, 0.0)


def _without_smooth_phase(data: np.ndarray) -> np.ndarray:
    """The smooth phase is that of the smoothed complex image, which needs no unwrapping."""
    result = np.empty_like(data)

    def flatten(index: int) -> None:
        image = data[..., index]
        smooth = ndimage.gaussian_filter(np.where(np.isfinite(image), image, 0), PHASE_SMOOTHING, truncate=3)
        result[..., index] = image * np.exp(-1j * np.angle(smooth))

    map_threads(flatten, range(data.shape[3]))
    return result


def lcpca(data: np.ndarray, mask: np.ndarray | None = None, window: int = 4) -> Denoised:
    """Drop the components on the straight tail of the singular values. Arguments are as for `mppca`.

    Complex images lose their smooth phase first; their real and imaginary parts then count as separate images.
    """
    data, usable = _checked(data, mask, window)
    margin = 1.05 if data.shape[3] <= 10 else 1.1 if data.shape[3] <= 20 else 1.2  # as its authors advise
    if np.iscomplexobj(data):
        data = _without_smooth_phase(data)
    return _denoise(data, data.view(np.float32), usable, window, margin)
