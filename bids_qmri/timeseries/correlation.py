"""Partial correlation of each voxel with a reference (FIM; Cox et al. 1995, MRM 33:230), at once or volume by volume.

A NaN in the reference or in a nuisance series leaves that volume out.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qmri.errors import InputError
from bids_qmri.parallel import map_chunks

VOXELS_PER_CHUNK = 512  # few enough for their series to stay in the cache
NEGLIGIBLE = 1e-7  # of a series' length: what single precision leaves of a series that is explained in full


@dataclass(frozen=True, eq=False)
class Correlation:
    """The partial correlation, and the intensity: signal per unit of reference. NaN where a voxel does not vary."""

    correlation: np.ndarray
    intensity: np.ndarray
    degrees_of_freedom: int


def nuisance_terms(count: int, polort: int = 0, orts: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Polynomials in time up to the order `polort` (-1 for none), then the other series: (volumes, terms)."""
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), max(polort, 0))[:, : polort + 1]
    return np.column_stack([polynomials, *orts])


def independent_basis(terms: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the terms, whether or not some repeat others."""
    vectors, sizes, _ = np.linalg.svd(terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300), full_matrices=False)
    return vectors[:, sizes > NEGLIGIBLE]


def unit_residuals(series: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row without its part in `basis`, scaled to length 1, and its length before that; NaN if nothing is left."""
    with np.errstate(invalid="ignore"):
        residuals = np.array(series, float, order="C")
        least = NEGLIGIBLE * np.sqrt(np.vecdot(residuals, residuals))
        residuals -= np.dot(residuals @ basis, basis.T)
        lengths = np.sqrt(np.vecdot(residuals, residuals))
        lengths = np.where(lengths > least, lengths, np.nan)
        residuals *= 1 / lengths[..., None]
        return residuals, lengths


def median_of_three(reference: np.ndarray) -> np.ndarray:
    """Remove single spikes. The ends and the ignored volumes stay as they are."""
    smoothed = np.array(reference, float)
    used = np.isfinite(reference)
    smoothed[used] = ndimage.median_filter(smoothed[used], 3, mode="nearest")
    return smoothed


def event_reference(onsets: np.ndarray, durations: np.ndarray, times: np.ndarray, response: str = "spm") -> np.ndarray:
    """The expected signal at evenly spaced `times` (s) for the response `spm`, `glover` or `none`.

    A long block reaches 1. An event without duration counts as one of a second would.
    """
    from nilearn.glm.first_level import glover_hrf, spm_hrf

    step, lead_in = 0.02, 40.0
    fine = np.arange(times[0] - lead_in, times[-1] + 2 * step, step)
    stimulus = np.zeros(len(fine))
    for onset, duration in zip(onsets, durations, strict=True):
        width, height = (duration, 1.0) if duration > 0 else (1.0, 1.0) if response == "none" else (step, 1 / step)
        stimulus += height * np.diff(np.clip(np.append(fine, fine[-1] + step) - onset, 0, width)) / step
    if response != "none":
        shape = {"spm": spm_hrf, "glover": glover_hrf}[response](1.0, round(1 / step))
        stimulus = np.convolve(stimulus, shape / shape.sum())[: len(fine)]
    return np.interp(times, fine, stimulus)


def _prepared(reference: np.ndarray, nuisance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The volumes in use, the nuisance basis on them, and the reference's unit residual with its length."""
    used = np.isfinite(reference) & np.isfinite(nuisance).all(axis=1)
    if used.sum() < nuisance.shape[1] + 3:
        raise InputError(f"Only {used.sum()} volumes are in use, too few for {nuisance.shape[1]} nuisance terms.")
    basis = independent_basis(nuisance[used])
    direction, length = unit_residuals(reference[used], basis)
    if np.isnan(length):
        raise InputError("The reference is constant, or the nuisance terms explain all of it. Check it and its timing.")
    return used, basis, direction, length


def partial_correlation(series: np.ndarray, reference: np.ndarray, nuisance: np.ndarray) -> Correlation:
    """Correlate a series (..., volumes) with the reference, after removing the nuisance terms from both."""
    used, basis, direction, length = _prepared(reference, nuisance)
    flat = series.reshape(-1, len(reference))
    maps = np.empty((2, len(flat)), np.float32)
    columns = slice(None) if used.all() else used

    def correlate(start: int, stop: int) -> None:
        residuals, lengths = unit_residuals(flat[start:stop, columns], basis)
        r = np.clip(residuals @ direction, -1, 1)
        maps[:, start:stop] = r, r * lengths / length

    map_chunks(correlate, len(flat), VOXELS_PER_CHUNK)
    correlation, intensity = maps.reshape(2, *series.shape[:-1])
    return Correlation(correlation, intensity, len(basis) - basis.shape[1] - 1)


class RecursiveCorrelation:
    """The same result, updated as volumes arrive, in memory that does not grow with their number.

    Each volume is rotated into a triangular factor of the terms, which loses no precision to large means.
    """

    def __init__(self, shape: tuple[int, ...], nuisance_count: int) -> None:
        terms = nuisance_count + 1
        self._triangle, self._projections = np.zeros((terms, terms)), np.zeros((terms, *shape))
        self._term_energy, self._energy, self._unexplained = np.zeros(terms), np.zeros(shape), np.zeros(shape)
        self._volumes = 0

    def update(self, volume: np.ndarray, reference: float, nuisance: np.ndarray) -> None:
        """Take in one volume, with the values that the reference and the nuisance terms have at its time."""
        row = np.append(nuisance, reference).astype(float)
        rest = np.asarray(volume, float)
        if not np.isfinite(row).all():
            return
        self._volumes += 1
        self._term_energy += row**2
        self._energy += rest**2
        for index, (upper, held) in enumerate(zip(self._triangle, self._projections, strict=True)):
            radius = np.hypot(upper[index], row[index])
            if radius > 1e-12 * np.sqrt(self._term_energy[index]):
                cos, sin = upper[index] / radius, row[index] / radius
                self._triangle[index], row = cos * upper + sin * row, cos * row - sin * upper
                self._projections[index], rest = cos * held + sin * rest, cos * rest - sin * held
        self._unexplained += rest**2

    def result(self) -> Correlation:
        """The maps so far. They are NaN until the reference has varied and there are enough volumes."""
        along, length = self._projections[-1], self._triangle[-1, -1]
        freedom = self._volumes - int(np.count_nonzero(self._triangle.diagonal()))
        lengths = np.sqrt(along**2 + self._unexplained)
        ready = freedom > 0 and length > NEGLIGIBLE * np.sqrt(self._term_energy[-1])
        with np.errstate(all="ignore"):
            maps = np.where(
                ready & (lengths > NEGLIGIBLE * np.sqrt(self._energy)), [along / lengths, along / length], np.nan
            ).astype(np.float32)
        return Correlation(maps[0], maps[1], max(freedom, 0))


def recursive_correlation(series: np.ndarray, reference: np.ndarray, nuisance: np.ndarray) -> Correlation:
    """`partial_correlation` by way of `RecursiveCorrelation`."""
    _prepared(reference, nuisance)
    state = RecursiveCorrelation(series.shape[:-1], nuisance.shape[1])
    for index, value in enumerate(reference):
        state.update(series[..., index], value, nuisance[index])
    return state.result()
