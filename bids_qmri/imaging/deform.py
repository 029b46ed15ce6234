"""Diffeomorphic registration: small smooth steps, composed, from coarse to fine."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import coarsen, resample, sample
from bids_qmri.imaging.smooth import gaussian
from bids_qmri.imaging.warp import volume_change

# From the warped moving image (x, y, z, channels) to the direction in which each voxel should look, in voxel axes.
Force = Callable[[np.ndarray], np.ndarray]
Schedule = Sequence[tuple[float, int]]  # voxel size in mm, and iterations
WINDOW_SIGMA = 2.0  # voxels, of the local correlation
STEP_SIGMA = 2.0  # voxels, smoothing each step
LEAST_JACOBIAN = 0.1


def _gradient(volume: np.ndarray) -> np.ndarray:
    return np.stack(np.gradient(volume, axis=(0, 1, 2)), -1)


def correlation_force(fixed: np.ndarray, weight: np.ndarray) -> Force:
    """Ascent of the local correlation between single channels of like contrast, scaled to about 1."""
    floor, share = np.float32(0.03**2), gaussian(weight, WINDOW_SIGMA) + np.float32(1e-4)

    def local_mean(values: np.ndarray) -> np.ndarray:
        return gaussian(values * weight, WINDOW_SIGMA) / share

    target = fixed[..., 0]
    target_mean = local_mean(target)
    target_variance = np.maximum(local_mean(target * target) - target_mean**2, 0) + floor

    def force(warped: np.ndarray) -> np.ndarray:
        seen = np.isfinite(warped[..., 0])
        moving = np.where(seen, warped[..., 0], target)
        mean = local_mean(moving)
        variance = np.maximum(local_mean(moving * moving) - mean**2, 0) + floor
        covariance = local_mean(moving * target) - mean * target_mean
        pull = (target - target_mean - covariance / variance * (moving - mean)) / np.sqrt(variance * target_variance)
        return (pull * weight * seen)[..., None] * _gradient(moving)

    return force


def difference_force(fixed: np.ndarray, weight: np.ndarray) -> Force:
    """Descent of the squared difference, summed over channels such as tissue probabilities."""

    def force(warped: np.ndarray) -> np.ndarray:
        moving = np.where(np.isfinite(warped), warped, fixed)
        pulls = (
            ((fixed[..., c] - moving[..., c]) * weight)[..., None] * _gradient(moving[..., c])
            for c in range(fixed.shape[3])
        )
        return sum(pulls, np.zeros((), np.float32))

    return force


def _coarsen_channels(image: Image, size: float) -> Image:
    channels = image.data.reshape(*image.data.shape[:3], -1)
    levels = [coarsen(image.with_data(channels[..., c]), size) for c in range(channels.shape[3])]
    return levels[0].with_data(np.stack([level.data for level in levels], -1))


@functools.lru_cache(maxsize=2)
def _edge_gain(shape: tuple[int, ...], sigma: float) -> np.ndarray:
    return 1 / gaussian(np.ones(shape, np.float32), sigma)


def _relax(field: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth a displacement without pulling it to zero at the edge."""
    return gaussian(field, sigma) * _edge_gain(field.shape, sigma)


def unfolded(displacement: Image) -> Image:
    """The displacement, smoothed just where it would all but fold."""
    for _ in range(30):
        tight = volume_change(displacement).data < LEAST_JACOBIAN
        if not tight.any():
            break
        blend = np.minimum(gaussian(tight, 1.5) * 50, 1)[..., None]
        displacement = displacement.with_data(
            displacement.data + blend * (_relax(displacement.data, 1.0) - displacement.data)
        )
    return displacement


def register_deformable(
    fixed: Image,
    moving: Image,
    weight: Image,
    schedule: Schedule,
    make_force: Callable[[np.ndarray, np.ndarray], Force] = correlation_force,
    field_sigma: float = 0.7,
    start: Image | None = None,
) -> Image:
    """The displacement d, in mm on the last level's grid, for which moving(x + d(x)) resembles fixed(x).

    Both images must already be aligned affinely. `field_sigma` (voxels) is the smoothing of the whole field
    after each step: more is stiffer. NaN in the moving image exerts no force.
    """
    field = start or Image(np.zeros((1, 1, 1, 3), np.float32), np.eye(4))
    for size, iterations in schedule:
        target, source = _coarsen_channels(fixed, size), _coarsen_channels(moving, size)
        grid: Grid = target.grid
        force = make_force(target.data, resample(coarsen(weight, size), grid, fill=0).data)
        field, points = resample(field, grid, fill=None), grid.positions()
        to_world = grid.affine[:3, :3].T.astype(np.float32)
        for iteration in range(iterations):
            step = gaussian(force(sample(source, points + field.data)), STEP_SIGMA).reshape(-1, 3)
            length = np.sqrt(np.einsum("ij,ij->i", step, step))
            if not length.any():
                break
            # Strong forces saturate, so that weak ones move too; steps shrink as the level ends.
            longest = np.float32(0.7 - 0.5 * iteration / iterations)
            step *= (longest / (length + np.average(length, weights=length)))[:, None]
            move = (step @ to_world).reshape(points.shape)
            field = field.with_data(_relax(move + sample(field, points + move, fill=None), field_sigma))
        field = unfolded(field)
    return field
