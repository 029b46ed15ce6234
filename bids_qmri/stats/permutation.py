"""Voxel-wise linear models, corrected for the family of voxels by permuting the maximum statistic.

Residuals of the nuisance model are permuted (Freedman & Lane 1983), after whitening if there are weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.parallel import map_chunks
from bids_qmri.stats.design import Design

VOXELS_PER_CHUNK = 2048
PERMUTATIONS_PER_BATCH = 128
MAX_NILEARN_VALUES = 1 << 22  # permuted_ols copies all data in double precision, and passes over it per permutation
TIE = 1e-4  # relative: a relabelling that equals the real one must count as reaching it, despite rounding


class PermutationResult(NamedTuple):
    """Per voxel; NaN where a subject has no value or nothing varies. `t` holds F if the design's statistic is F."""

    effect: np.ndarray
    t: np.ndarray
    logp: np.ndarray


@dataclass(frozen=True, eq=False)
class _Model:
    """The whitened design: `basis` is orthonormal and ends in the tested part; `solve` gives its coefficients."""

    root: np.ndarray
    basis: np.ndarray
    solve: np.ndarray

    @property
    def width(self) -> int:
        return len(self.solve)

    def residuals(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unit-length residuals of the nuisance model, and their lengths. Unusable voxels are zero in both."""
        values = np.where(np.isfinite(data).all(axis=0), data, 0) * self.root
        nuisance = self.basis[:, : -self.width]
        residuals = values - nuisance @ (nuisance.T @ values)
        lengths = np.linalg.norm(residuals, axis=0)
        lengths[lengths <= 1e-7 * np.linalg.norm(values, axis=0)] = 0
        return residuals / np.where(lengths > 0, lengths, np.inf), lengths

    def f_ratio(self, squares: np.ndarray) -> np.ndarray:
        """F from the squared projections (..., columns, voxels) of unit residuals on the basis."""
        unexplained = np.maximum(1 - squares.sum(axis=-2), 1e-12)
        freedom = len(self.basis) - self.basis.shape[1]
        return squares[..., -self.width :, :].sum(axis=-2) / unexplained * (freedom / self.width)


def whitening(weights: np.ndarray | None, subjects: int) -> np.ndarray:
    """The column that scales each subject's row, for weights that are inverse variances."""
    weights = np.ones(subjects) if weights is None else np.asarray(weights, float)
    if weights.shape != (subjects,) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"The model needs one positive weight for each of its {subjects} subjects.")
    return np.sqrt(weights / weights.mean())[:, None]


def _null_in_chunks(data: np.ndarray, model: _Model, permutations: int, seed: int) -> np.ndarray:
    """The largest F of each permutation. Each chunk of voxels is read once, and meets many permutations per product."""
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(len(data)), (permutations, 1)), axis=1)
    bases = np.ascontiguousarray(model.basis.astype(np.float32)[orders].transpose(0, 2, 1))

    def largest(start: int, stop: int) -> np.ndarray:
        residuals = model.residuals(data[:, start:stop])[0].astype(np.float32)
        maxima = []
        for first in range(0, permutations, PERMUTATIONS_PER_BATCH):
            batch = bases[first : first + PERMUTATIONS_PER_BATCH]
            projections = (batch.reshape(-1, len(data)) @ residuals).reshape(*batch.shape[:2], -1)
            maxima.append(model.f_ratio(np.square(projections, out=projections)).max(axis=1))
        return np.concatenate(maxima)

    return np.max(map_chunks(largest, data.shape[1], VOXELS_PER_CHUNK), axis=0)


def _null_by_nilearn(data: np.ndarray, design: Design, permutations: int, seed: int) -> np.ndarray:
    from nilearn.mass_univariate import permuted_ols

    covariates = design.nuisance[:, np.ptp(design.nuisance, axis=0) > 0]
    result = permuted_ols(
        design.tested,
        data,
        covariates / covariates.std(axis=0) if covariates.size else None,
        n_perm=permutations,
        random_state=seed,
        verbose=0,
        output_type="dict",
    )
    return result["h0_max_t"].ravel() ** 2


def permutation_test(
    data: np.ndarray, design: Design, weights: np.ndarray | None = None, permutations: int = 5000, seed: int = 0
) -> PermutationResult:
    """Effect, t and -log10 of the two-sided family-wise p, for data (subjects, voxels) in the order of `design.rows`.

    `data` may be a memory map; `weights` are inverse variances. Nilearn permutes small unweighted t tests. It offers
    neither weights nor F tests, so those and large data take the same scheme in chunks.
    """
    if data.ndim != 2 or len(data) != len(design.rows) or permutations < 1:
        raise InputError(f"The test needs one row for each of {len(design.rows)} subjects, and at least 1 permutation.")
    root, width = whitening(weights, len(data)), design.tested.shape[1]
    basis, triangle = np.linalg.qr(root * np.hstack([design.nuisance, design.tested]))
    model = _Model(root, basis, np.linalg.inv(triangle[-width:, -width:]))
    effect, ratio = np.full((2, data.shape[1]), np.nan)

    def fit(start: int, stop: int) -> None:
        residuals, lengths = model.residuals(data[:, start:stop])
        projections = basis.T @ residuals
        slopes = model.solve @ projections[-width:] * lengths
        size = slopes[0] if width == 1 else slopes.max(axis=0, initial=0) - slopes.min(axis=0, initial=0)
        effect[start:stop], ratio[start:stop] = np.where(lengths > 0, [size, model.f_ratio(projections**2)], np.nan)

    map_chunks(fit, data.shape[1], VOXELS_PER_CHUNK)
    usable = np.isfinite(ratio)
    if not usable.any():
        raise InputError("No voxel has values that vary and are there for every subject. Check the maps and the mask.")
    if weights is None and width == 1 and data.size <= MAX_NILEARN_VALUES:
        null = _null_by_nilearn(model.residuals(data[:, usable])[0], design, permutations, seed)
    else:
        null = _null_in_chunks(data, model, permutations, seed)
    reached = permutations - np.searchsorted(np.sort(null), ratio * (1 - TIE))
    logp = np.where(usable, np.log10((permutations + 1) / (reached + 1)), np.nan)
    statistic = np.sign(effect) * np.sqrt(ratio) if width == 1 else ratio
    return PermutationResult(*(values.astype(np.float32) for values in (effect, statistic, logp)))
