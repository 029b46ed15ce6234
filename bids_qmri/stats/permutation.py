"""Voxel-wise tests, corrected for the family of voxels by resampling the maximum statistic.

If all scans share one variance, the nuisance model's residuals are permuted (Freedman & Lane 1983). Otherwise each
subject's leverage-corrected residuals get a random sign (the wild bootstrap; Guillaume et al. 2014).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bids_qmri.aliases import moved_names
from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.errors import InputError
from bids_qmri.parallel import map_chunks, map_threads
from bids_qmri.progress import track
from bids_qmri.stats.design import Design
from bids_qmri.stats.incomplete import Part, incomplete_parts
from bids_qmri.stats.model import PROBES_PER_PRODUCT, Fit, LinearModel, linear_model
from bids_qmri.stats.tfce import enhance, face_neighbours

__getattr__ = moved_names(whitening="stats.model")
VOXELS_PER_CHUNK = 512
VOXELS_PER_ROUND = 32 * VOXELS_PER_CHUNK  # between two reports of progress
PARTS_PER_ROUND = 64
MOST_VALUES_HELD = 1 << 24  # in the probes, or the whole maps, of one batch of resamples
TIE = 1e-4  # relative: a resample that equals the real data must count as reaching it, despite rounding


class NothingToTest(InputError):
    """No voxel has values that could be tested."""


class PermutationResult(NamedTuple):
    """Per voxel; NaN where values are missing or nothing varies. `t` may hold F, as the design says."""

    effect: FloatArray
    t: FloatArray
    logp: FloatArray


def resample_count(model: LinearModel, wanted: int) -> int:
    """`wanted`, or fewer if that exhausts the subjects' signs. Reversing all signs changes nothing."""
    return wanted if model.exchangeable else min(wanted, 2 ** int(model.subjects.max()) - 1)


def _draws(model: LinearModel, wanted: int, seed: int, batch: int) -> Iterator[NDArray[np.integer]]:
    """Batches of resamples: each subject's sign, or an order of the scans. They never depend on the voxels."""
    rng = np.random.default_rng(seed)
    subjects = int(model.subjects.max()) + 1
    count = resample_count(model, wanted)
    for first in range(0, count, batch):
        numbers = np.arange(first, min(first + batch, count))[:, None]
        if model.exchangeable:
            yield rng.permuted(np.tile(np.arange(subjects), (len(numbers), 1)), axis=1)
        elif count == 2 ** (subjects - 1) - 1:
            yield 1 - 2 * ((numbers + 1) >> np.arange(subjects) & 1)
        else:
            yield np.where(rng.random((len(numbers), subjects)) < 0.5, -1, 1)


def _resampled_probes(model: LinearModel, draws: NDArray[np.integer]) -> FloatArray:
    """(resamples, probes, working rows). Resampling the few probes equals resampling the many voxels."""
    probes = model.probes.astype(np.float32)
    if not model.exchangeable:
        return np.ascontiguousarray(probes * draws[:, None, model.subjects].astype(np.float32))
    return np.ascontiguousarray(probes.T[draws].transpose(0, 2, 1))


def _to_resample(model: LinearModel, data: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The residuals of a chunk of voxels, and their totals."""
    residuals = model.unshrink @ model.residuals(data)[0]
    return residuals.astype(np.float32, order="C"), model.totals(residuals).astype(np.float32)


def _resampled_ratios(
    model: LinearModel, probes: FloatArray, data: FloatArray
) -> Iterator[tuple[FloatArray, FloatArray]]:
    """For one chunk of voxels and a few resamples at a time: F, and the projection that gives t its sign."""
    residuals, totals = _to_resample(model, data)
    step = max(1, PROBES_PER_PRODUCT // probes.shape[1])
    space = np.empty((step * probes.shape[1], data.shape[1]), np.float32)
    for first in range(0, len(probes), step):
        some = probes[first : first + step].reshape(-1, len(residuals))
        products = np.matmul(some, residuals, out=space[: len(some)]).reshape(-1, probes.shape[1], data.shape[1])
        yield model.ratios(products, totals), products[:, model.basis.shape[1] - 1]


def _part_probes(part: Part, draws: NDArray[np.integer]) -> FloatArray:
    return _resampled_probes(part.model, part.own_draws(draws, signs=not part.model.exchangeable))


def _chunks(part: Part, data: FloatArray) -> Iterator[tuple[NDArray[np.intp], FloatArray]]:
    """Chunks of a part's voxels, each with its values in the part's scans."""
    for start in range(0, len(part.voxels), VOXELS_PER_CHUNK):
        voxels = part.voxels[start : start + VOXELS_PER_CHUNK]
        yield voxels, data[:, voxels][part.scans]


def _largest_ratios(
    model: LinearModel, parts: Sequence[Part], draws: NDArray[np.integer], data: FloatArray
) -> FloatArray:
    """The largest F of each resample."""
    probes = _resampled_probes(model, draws)

    def of_chunk(start: int) -> FloatArray:
        return model.largest_ratios(probes, *_to_resample(model, data[:, start : start + VOXELS_PER_CHUNK]))

    def of_part(part: Part) -> FloatArray:
        own = _part_probes(part, draws)
        found = [part.model.largest_ratios(own, *_to_resample(part.model, values)) for _, values in _chunks(part, data)]
        return part.comparable(np.max(found, axis=0))

    largest = np.zeros(len(probes), np.float32)
    for first in track(range(0, data.shape[1], VOXELS_PER_ROUND), "Resampling, blocks of voxels"):
        starts = range(first, min(first + VOXELS_PER_ROUND, data.shape[1]), VOXELS_PER_CHUNK)
        largest = np.max([largest, *map_threads(of_chunk, starts)], axis=0)
    for first in track(range(0, len(parts), PARTS_PER_ROUND), "Resampling, voxels that lack some scans"):
        largest = np.max([largest, *map_threads(of_part, parts[first : first + PARTS_PER_ROUND])], axis=0)
    return largest


def _largest_scores(
    model: LinearModel,
    parts: Sequence[Part],
    draws: NDArray[np.integer],
    data: FloatArray,
    neighbours: NDArray[np.int32],
) -> FloatArray:
    """The largest TFCE score of each resample."""
    probes = _resampled_probes(model, draws)
    heights = np.empty((len(probes), data.shape[1]), np.float32)

    def signed(ratios: FloatArray, side: FloatArray) -> FloatArray:
        return np.copysign(np.sqrt(ratios), side if model.width == 1 else 1)

    def fill(start: int, stop: int) -> None:
        found = _resampled_ratios(model, probes, data[:, start:stop])
        heights[:, start:stop] = np.concatenate([signed(ratios, side) for ratios, side in found])

    def fill_part(part: Part) -> None:
        own = _part_probes(part, draws)
        for voxels, values in _chunks(part, data):
            found = _resampled_ratios(part.model, own, values)
            heights[:, voxels] = np.concatenate([signed(part.comparable(ratios), side) for ratios, side in found])

    map_chunks(fill, data.shape[1], 4 * VOXELS_PER_CHUNK)
    map_threads(fill_part, parts)
    return np.array(map_threads(lambda each: enhance(each, neighbours).max(), heights))


def _fit(model: LinearModel, parts: Sequence[Part], data: FloatArray) -> tuple[Fit, FloatArray]:
    """Each voxel's fit, and its F on the scale that all voxels share."""
    chunks = map_chunks(lambda start, stop: model.fit(data[:, start:stop]), data.shape[1], 4 * VOXELS_PER_CHUNK)
    effect, statistic = np.concatenate(chunks, axis=1)
    power = 2 if model.width == 1 else 1
    ratios = statistic**power
    for part in parts:
        effect[part.voxels], statistic[part.voxels] = part.model.fit(data[:, part.voxels][part.scans])
        ratios[part.voxels] = part.comparable(statistic[part.voxels] ** power)
    if not np.isfinite(statistic).any():
        raise NothingToTest("No voxel has values that vary and are there for enough subjects. Check the maps and mask.")
    return Fit(effect, statistic), ratios


def permutation_test(
    data: FloatArray,
    design: Design,
    weights: FloatArray | None = None,
    permutations: int = 5000,
    seed: int = 0,
    tfce_mask: Mask | None = None,
    incomplete: bool = False,
) -> PermutationResult:
    """Effect, t and -log10 of the two-sided family-wise p, for data (scans, voxels) in the order of `design.rows`.

    `data` may be a memory map; `weights` are inverse variances. With `tfce_mask`, the 3D mask whose voxels the data
    are, p is that of the TFCE score of t, or of the root of F. With `incomplete`, a voxel with NaN is tested on its
    other scans, if enough are left.
    """
    if data.ndim != 2 or len(data) != len(design.rows) or permutations < 1:
        raise InputError(f"The test needs one row for each of {len(design.rows)} subjects, and at least 1 permutation.")
    model = linear_model(design, weights)
    parts = incomplete_parts(data, design, None if weights is None else np.asarray(weights)) if incomplete else []
    (effect, statistic), observed = _fit(model, parts, data)
    batch = max(1, MOST_VALUES_HELD // max(model.probes.size, 0 if tfce_mask is None else data.shape[1]))
    draws = _draws(model, permutations, seed, batch)
    if tfce_mask is None:
        null = [_largest_ratios(model, parts, each, data) for each in draws]
    else:
        neighbours = face_neighbours(tfce_mask)
        observed = enhance(np.copysign(np.sqrt(observed), statistic), neighbours)
        batches = track(list(draws), "TFCE, batches of resamples")
        null = [_largest_scores(model, parts, each, data, neighbours) for each in batches]
    maxima = np.sort(np.concatenate(null))
    reached = len(maxima) - np.searchsorted(maxima, observed * (1 - TIE))
    logp = np.where(np.isfinite(statistic), np.log10((len(maxima) + 1) / (reached + 1)), np.nan)
    return PermutationResult(*(values.astype(np.float32) for values in (effect, statistic, logp)))
