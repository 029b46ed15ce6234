"""Regularisation of several images of one object under a prior on small patches, learnt from those images.

Patches of all channels together are sorted into groups that look alike: white matter, an edge of the cortex in one
direction, and so on. Each group is a Gaussian, whose covariance is what exceeds the noise, and each patch becomes its
posterior mean. An edge that one channel shows clearly thus keeps its place in the others.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.imaging.smooth import gaussian
from bids_qmri.parallel import kernel, map_chunks, map_threads

PATCH_EDGE, FLAT_PATCH_EDGE = 5, 6  # voxels, in volumes and in single slices
MOST_PATCHES = 400_000  # beyond which they are taken at every second voxel
MOST_GROUPS = 160
PATCHES_PER_VALUE = 6  # in a group, for each value of a patch: enough to tell its covariance from noise
MOST_LEARNT = 4000  # patches of a group from which its covariance is taken
FEATURES = 16
SORTING_SAMPLE, SORTING_ROUNDS = 40_000, 12
PATCHES_PER_CHUNK, CHUNKS_PER_BATCH = 512, 32
# At strength 1, what stands out of the noise is shrunk as if by this share of the noise. The whole would give the least
# error, but would flatten fine texture.
NOISE_SHARE = 0.1
NOISE_MARGIN = 1.2  # on the variance, since interpolation leaves more noise in some places than in others
MARGIN_POWER = 0.5  # of the strength, by which that margin grows
SPOT_SIGMA, SPOT_SD = 0.7, 3.2  # the size of a spot in voxels, and from how many SD it is put back
CHI_SQUARE_MEDIAN = 0.455
MISFIT_SD = 4.0  # of noise, beyond which a patch does not belong to its group and keeps more of its own values


@kernel
def _gather(flat: np.ndarray, corners: np.ndarray, offsets: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Patches (n, channels, voxels) of an image (voxels, channels), each channel over its noise."""
    for n in range(len(corners)):
        for v in range(len(offsets)):
            for c in range(flat.shape[1]):
                out[n, c, v] = flat[corners[n] + offsets[v], c] / scales[n, c]


@kernel
def _scatter(
    patches: np.ndarray,
    corners: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add weighted patches to `sums` (voxels, channels + 1), whose last column gathers the weights."""
    channels = patches.shape[1]
    for n in range(len(corners)):
        for v in range(len(offsets)):
            place = corners[n] + offsets[v]
            for c in range(channels):
                sums[place, c] += weights[n] * scales[n, c] * patches[n, c, v]
            sums[place, channels] += weights[n]


@dataclass(frozen=True)
class _Patches:
    """The patches of an image over their noise, and the basis in which that noise is white."""

    flat: FloatArray
    corners: np.ndarray
    offsets: np.ndarray
    scales: FloatArray
    whiten: FloatArray  # (values, values), applied from the right
    colour: FloatArray  # its inverse

    def raw(self, chosen: np.ndarray) -> FloatArray:
        out = np.empty((len(chosen), self.flat.shape[1], len(self.offsets)), np.float32)
        _gather(self.flat, self.corners[chosen], self.offsets, self.scales[chosen], out)
        return out.reshape(len(chosen), -1)


def _patch_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    edge = PATCH_EDGE if min(shape) >= PATCH_EDGE else FLAT_PATCH_EDGE
    return tuple(min(edge, count) for count in shape)


def _corners(usable: Mask, inside: Mask, size: tuple[int, ...]) -> np.ndarray:
    """Flat indices of the patches that are usable throughout and touch the object."""
    for axis, edge in enumerate(size):
        windows = [np.lib.stride_tricks.sliding_window_view(each, edge, axis) for each in (usable, inside)]
        usable = np.logical_and.reduce([windows[0][..., n] for n in range(edge)])
        inside = np.logical_or.reduce([windows[1][..., n] for n in range(edge)])
    voxels = np.argwhere(usable & inside)
    if len(voxels) > MOST_PATCHES:
        voxels = voxels[~(voxels % 2).any(1)]
    shape = [count + edge - 1 for count, edge in zip(usable.shape, size, strict=True)]
    return np.asarray(np.ravel_multi_index(tuple(voxels.T), shape))


def _whitening(correlations: FloatArray, size: tuple[int, ...]) -> FloatArray:
    """From each channel's noise correlation between neighbours at distances 0, 1, 2 and so on."""
    blocks = []
    for correlation in correlations:
        block = np.ones((1, 1))
        for edge in size:
            values, vectors = np.linalg.eigh(linalg.toeplitz(np.pad(correlation, (0, edge))[:edge]))
            block = np.kron(block, vectors / np.sqrt(np.maximum(values, 0.1)) @ vectors.T)
        blocks.append(block)
    return linalg.block_diag(*blocks).astype(np.float32)


def _nearest(features: FloatArray, centres: FloatArray) -> np.ndarray:
    return np.argmax(features @ centres.T - (centres**2).sum(1) / 2, 1)


def _sort_into_groups(patches: _Patches, count: int) -> np.ndarray:
    """The group of each patch, by k-means on the main components of its shape and on its mean values."""
    rng = np.random.default_rng(0)
    total, channels = patches.scales.shape
    chosen = np.sort(rng.choice(total, min(total, SORTING_SAMPLE), replace=False))
    voxels = len(patches.offsets)
    averaging = np.kron(np.eye(channels), np.full((voxels, 1), 1 / voxels)).astype(np.float32)
    centring = (np.eye(len(averaging)) - voxels * averaging @ averaging.T).astype(np.float32) @ patches.whiten
    shapes = patches.raw(chosen) @ centring
    directions = np.linalg.eigh((shapes.T @ shapes).astype(float))[1][:, -FEATURES:].astype(np.float32)
    projection = np.hstack([centring @ directions, averaging])

    def features(which: np.ndarray) -> FloatArray:
        values = patches.raw(which) @ projection
        # Strong edges are drawn together, so that the scalp does not claim most groups.
        size = np.linalg.norm(values[:, :-channels], axis=1, keepdims=True)
        values[:, :-channels] /= np.sqrt(1 + size / FEATURES)
        return values

    sampled = features(chosen)
    centres = sampled[rng.choice(len(sampled), count, replace=False)]
    for _ in range(SORTING_ROUNDS):
        members = np.eye(count, dtype=np.float32)[_nearest(sampled, centres)]
        sizes = members.sum(0)[:, None]
        centres = np.where(sizes > 0, members.T @ sampled / np.maximum(sizes, 1), centres)
    parts = map_chunks(lambda a, b: _nearest(features(np.arange(a, b)), centres), total, PATCHES_PER_CHUNK)
    return np.concatenate(parts)


@dataclass(frozen=True)
class _Gaussian:
    """A group's mean; a patch's scores on the directions that exceed the noise, and their way back, shrunk.

    `passed` counts the directions of noise that get through.
    """

    mean: FloatArray
    to_scores: FloatArray
    from_scores: FloatArray
    passed: float

    @classmethod
    def learnt(cls, patches: _Patches, members: np.ndarray, strength: float) -> "_Gaussian":
        raw = patches.raw(members[:: 1 + len(members) // MOST_LEARNT])
        mean = raw.mean(0)
        raw -= mean
        margin = NOISE_MARGIN * strength**MARGIN_POWER
        covariance = patches.whiten.T @ (raw.T @ raw) @ patches.whiten / np.float32((len(raw) - 1) * margin)
        # Noise alone reaches (1 + sqrt(ratio))^2 in a sample, and lifts what lies above (Marchenko and Pastur).
        ratio = len(mean) / len(raw)
        values, vectors = linalg.eigh(covariance, driver="evd", check_finite=False)
        kept = values > (1 + math.sqrt(ratio)) ** 2
        above = values[kept] - 1 - ratio
        signal = (above + np.sqrt(np.maximum(above**2 - 4 * ratio, 0))) / 2
        gains = (signal / (signal + NOISE_SHARE * strength**2)).astype(np.float32)
        directions = vectors[:, kept]
        return cls(mean, patches.whiten @ directions, (directions * gains).T @ patches.colour, float(gains @ gains))


def _estimate(
    patches: _Patches, chosen: np.ndarray, prior: _Gaussian, strength: float
) -> tuple[FloatArray, FloatArray]:
    """Some patches' posterior means (n, channels, voxels), and the weight of each in the average."""
    raw = patches.raw(chosen)
    removed = raw - prior.mean
    removed -= removed @ prior.to_scores @ prior.from_scores
    removed = removed.reshape(len(chosen), patches.flat.shape[1], -1)
    removed -= removed.mean(2, keepdims=True)  # a patch keeps its mean, so no region gains a bias
    count = raw.shape[1]
    expected = NOISE_MARGIN * max(strength, 1) * (count + MISFIT_SD * math.sqrt(2 * count))
    share = np.minimum(np.float32(expected) / (np.einsum("ncv,ncv->n", removed, removed) + np.float32(1e-6)), 1)
    removed *= share[:, None, None]
    return raw.reshape(removed.shape) - removed, 1 / (1 + prior.passed + count * (1 - share) ** 2)


def _restore_rare(clean: FloatArray, image: FloatArray, noise_sd: FloatArray, inside: Mask) -> None:
    """Put back, in place, removed spots that noise cannot explain: what is rare is in no group's prior."""
    removed = np.nan_to_num(image - clean)
    spots = gaussian(removed / noise_sd, SPOT_SIGMA) ** 2
    limit = SPOT_SD**2 * np.median(spots[inside][::7]) / CHI_SQUARE_MEDIAN
    clean += removed * np.clip(spots / np.float32(limit + 1e-20) - 1, 0, 1)


def regularise(
    images: FloatArray, noise_sd: FloatArray, inside: Mask, correlations: FloatArray, strength: float = 1.0
) -> FloatArray:
    """Images (x, y, z, channels) with less noise in and around the voxels `inside`. NaN stays NaN.

    `noise_sd` has the images' shape and varies slowly. `correlations` (channels, distances) describes the noise of
    neighbours along each axis, starting with 1 at distance 0.
    """
    shape, channels = images.shape[:3], images.shape[3]
    size = _patch_shape(shape)
    corners = _corners(np.asarray(np.isfinite(images).all(-1)), inside, size)
    offsets = np.asarray(np.ravel_multi_index(tuple(np.indices(size).reshape(3, -1)), shape))
    values = channels * len(offsets)
    if len(corners) < 2 * values:
        return images
    flat = np.ascontiguousarray(images, np.float32).reshape(-1, channels)
    scales = np.ascontiguousarray(noise_sd.reshape(-1, channels)[corners + offsets[-1] // 2], np.float32)
    whiten = _whitening(correlations, size)
    patches = _Patches(flat, corners, offsets, scales, whiten, np.linalg.inv(whiten).astype(np.float32))
    count = int(np.clip(len(corners) // (PATCHES_PER_VALUE * values), 1, MOST_GROUPS))
    labels = _sort_into_groups(patches, count)
    # A group with too few patches teaches nothing. Its voxels take the estimates of overlapping patches, or stay.
    groups = [members for label in range(count) if len(members := np.flatnonzero(labels == label)) > values]
    priors = map_threads(lambda members: _Gaussian.learnt(patches, members, strength), groups)
    sums = np.zeros((len(flat), channels + 1), np.float32)
    tasks = [
        (members[start : start + PATCHES_PER_CHUNK], prior)
        for members, prior in zip(groups, priors, strict=True)
        for start in range(0, len(members), PATCHES_PER_CHUNK)
    ]
    for start in range(0, len(tasks), CHUNKS_PER_BATCH):  # estimated in threads, and added in a fixed order
        batch = tasks[start : start + CHUNKS_PER_BATCH]
        for (chosen, _), (estimate, weights) in zip(
            batch, map_threads(lambda task: _estimate(patches, *task, strength), batch), strict=True
        ):
            _scatter(estimate, corners[chosen], offsets, scales[chosen], weights, sums)
    weight = sums[:, -1:]
    clean = np.divide(sums[:, :-1], weight, out=flat.copy(), where=weight > 0).reshape(images.shape)
    del sums, weight
    map_threads(lambda c: _restore_rare(clean[..., c], images[..., c], noise_sd[..., c], inside), range(channels))
    return clean
