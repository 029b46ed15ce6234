"""Denoising by principal components in small windows, across all the images of a session.

MPPCA: Veraart et al. 2016 (NeuroImage 142:394). LCPCA: Bazin et al. 2019 (Front Neurosci 13:1066).
They differ in how the rank is chosen. Both keep each image's mean in a window, so that a weak difference between images
that all its voxels share is never taken for noise, and both give more weight to windows that keep fewer components.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numba import types
from numba.extending import overload
from scipy import ndimage

from bids_qmri.errors import InputError
from bids_qmri.models.eigen import eigenvalues, leading_vectors, tridiagonalise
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
    variance, tail = 0.0, powers.sum()
    for rank in range(len(powers)):
        variance = max(tail, 0.0) / ((rows - rank) * (columns - rank))
        if powers[rank] - powers[-1] <= 4 * variance * math.sqrt(rows * columns):
            return rank, variance
        tail -= powers[rank]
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
def _rank_and_noise(descending: np.ndarray, voxels: int, margin: float) -> tuple[int, float]:
    """The rank and the noise SD from the eigenvalues of a centred window. A margin of 0 means MPPCA."""
    powers = np.maximum(descending[: min(voxels - 1, len(descending))], 0)
    rank, variance = _random_matrix_rank(powers, voxels - 1, len(descending))
    return _rank_above_line(powers, margin) if margin else rank, math.sqrt(variance)


@kernel
def _complex_basis(centred: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
    """The components (rank, images) of a window (voxels, images) that are no noise, and the noise SD."""
    powers, vectors = np.linalg.eigh(np.conj(centred).T @ centred)
    rank, noise = _rank_and_noise(powers[::-1].copy(), len(centred), margin)
    return np.conj(vectors[:, len(powers) - rank :].T).copy(), noise


@kernel
def _real_basis(centred: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
    """The same for real values, several times faster."""
    gram = centred.T @ centred
    rows = np.empty((4, len(gram)))
    diagonal, beside, powers, work = rows[0], rows[1], rows[2], rows[3]
    tridiagonalise(gram, diagonal, beside, work)
    eigenvalues(diagonal, beside, powers, work)
    rank, noise = _rank_and_noise(powers, len(centred), margin)
    basis = np.empty((rank, len(gram)))
    leading_vectors(gram, diagonal, beside, powers, basis, work)
    return basis, noise


def _signal_basis(centred: np.ndarray, margin: float) -> tuple[np.ndarray, float]:
    return (_complex_basis if np.iscomplexobj(centred) else _real_basis)(centred, margin)


@overload(_signal_basis, strict=False)
def _signal_basis_by_type(centred: types.Array, margin: types.Float) -> Callable[..., tuple[np.ndarray, float]]:
    """Lets a kernel compile only the branch that its type needs."""
    basis = _complex_basis if isinstance(centred.dtype, types.Complex) else _real_basis
    return lambda centred, margin: basis(centred, margin)


@kernel
def _denoise_matrix(matrix: np.ndarray, margin: float) -> tuple[int, float]:
    """Take the noise components out of voxels by images, in place. Returns the rank and the noise SD."""
    voxels, images = matrix.shape
    mean, clean = np.zeros(images, matrix.dtype), np.empty(images, matrix.dtype)
    for row in matrix:
        for image in range(images):
            mean[image] += row[image] / voxels
    for row in matrix:
        for image in range(images):
            row[image] -= mean[image]
    basis, noise = _signal_basis(matrix, margin)
    for row in matrix:
        for image in range(images):
            clean[image] = mean[image]
        for component in basis:
            score = 0 * mean[0]
            for image in range(images):
                score += row[image] * np.conj(component[image])
            for image in range(images):
                clean[image] += score * component[image]
        for image in range(images):
            row[image] = clean[image]
    return len(basis), noise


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
                                values, row = data[x, y, z], scratch[count]
                                for image in range(len(present)):
                                    row[image] = values[image]
                                for image in range(len(present)):
                                    present[image] |= values[image] != 0
                                count += 1
                images = np.flatnonzero(present)  # a zero-filled image has no noise, and would spoil the spectrum
                if count < LEAST_VOXELS or len(images) < LEAST_IMAGES:
                    continue
                whole = len(images) == len(present)
                matrix = scratch[:count] if whole else np.ascontiguousarray(scratch[:count][:, images])
                rank, noise = _denoise_matrix(matrix, margin)
                weight = 1 / (1 + rank)
                for number in range(count):
                    x, y, z = places[number, 0], places[number, 1], places[number, 2]
                    sums, clean, tally = total[x, y, z], matrix[number], tallies[x, y, z]
                    for column in range(len(images) if whole else 0):
                        sums[column] += weight * clean[column]
                    for column in range(0 if whole else len(images)):
                        sums[images[column]] += weight * clean[column]
                    tally[0] += weight
                    tally[1] += 1
                    tally[2] += noise
                    tally[3] += rank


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
    return mean / np.sqrt(1 + np.square(noise_sd / mean))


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

    def finish(index: int) -> None:
        with np.errstate(all="ignore"):
            clean = total[index].view(data.dtype) / tallies[index, ..., :1]
            clean = clean if has_phase else _without_noise_floor(clean, noise[index, ..., None])
        clean = np.where(np.isfinite(clean) & (data[index] != 0), clean, data[index])
        result[index] = np.abs(clean) if has_phase else clean

    map_threads(finish, range(len(data)))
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
