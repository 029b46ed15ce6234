"""The linear model of a boxcar with ramps, shifted in time to suit each voxel."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_qmri.errors import InputError
from bids_qmri.parallel import map_chunks
from bids_qmri.timeseries.correlation import VOXELS_PER_CHUNK, independent_basis, nuisance_terms, unit_residuals
from bids_qmri.timeseries.volumes import divide

log = logging.getLogger(__name__)
DRAWS = 8000
TAIL_NODES = np.geomspace(1e-30, 1, 31).tolist() + np.geomspace(2e-4, 0.8, 24).tolist()


@dataclass(frozen=True, eq=False)
class BoxcarFit:
    """Amplitude in percent of the baseline, correlation, two-sided p, and delay in volumes."""

    percent_change: np.ndarray
    r: np.ndarray
    p: np.ndarray
    shift: np.ndarray


def boxcar(stimulation: np.ndarray, rise: float = 0, fall: float = 0, shift: int = 0) -> np.ndarray:
    """The model from 0 to 1, delayed by `shift` volumes.

    Each block of true volumes starts with `rise` volumes on the way up, and is followed by `fall` on the way down.
    """
    edges = np.flatnonzero(np.diff(np.concatenate([[0], stimulation, [0]]))).reshape(-1, 2)
    times = np.arange(len(stimulation)) - shift
    model = np.zeros(len(stimulation))
    for start, stop in edges:
        up = np.clip((np.minimum(times, stop - 1) - start + 1) / (rise + 1), 0, 1)
        down = np.clip((times - stop + 1) / (fall + 1), 0, 1) if stop < len(stimulation) else 0
        model += up * (1 - down)
    return np.minimum(model, 1)


def search_p(r: np.ndarray, models: np.ndarray, dimensions: int) -> np.ndarray:
    """The chance that white noise of so many `dimensions` correlates at least |r| with one of the unit `models`.

    It is the sum of the single chances, times the mean of 1 / (models passed) over noise drawn so as to pass one
    (Owen et al. 2019, Electron J Stat 13:231). Unlike plain simulation, this keeps its precision in the far tail.
    """
    half = (dimensions - 1) / 2
    single = special.betainc(half, 0.5, np.clip(1 - np.asarray(r, float) ** 2, 0, 1))
    if len(models) == 1:
        return single
    rng = np.random.default_rng(0)
    nodes = np.sort(TAIL_NODES)
    coordinates = np.linalg.qr(models.T).R.T[:, :dimensions]
    passed = coordinates[np.arange(DRAWS) % len(models)]
    across = rng.normal(size=passed.shape)
    across -= passed * (across * passed).sum(axis=1, keepdims=True)
    unseen = rng.gamma((dimensions - passed.shape[1]) / 2, 2, DRAWS)  # noise outside the models' span
    across /= np.sqrt((across**2).sum(axis=1) + unseen)[:, None]
    along = passed @ coordinates.T
    across = across @ coordinates.T
    shares = rng.uniform(size=(DRAWS, 1))
    factors = []
    for node in nodes:
        rest = special.betaincinv(half, 0.5, shares * node)
        threshold = np.sqrt(1 - special.betaincinv(half, 0.5, node))
        counts = (np.abs(np.sqrt(1 - rest) * along + np.sqrt(rest) * across) >= threshold - 1e-12).sum(axis=1)
        factors.append(len(models) * np.mean(1 / np.maximum(counts, 1)))
    return np.minimum(single * np.interp(np.log(np.maximum(single, 1e-300)), np.log(nodes), factors), 1)


def fit_boxcar(
    series: np.ndarray,
    stimulation: np.ndarray,
    rise: float = 0,
    fall: float = 0,
    max_shift: float = 0.1,
    polort: int = 0,
) -> BoxcarFit:
    """Fit a series (..., volumes) at each whole shift up to the share `max_shift` of its length, and keep the best.

    p allows for that search, and assumes white noise about a polynomial drift of the order `polort`.
    """
    count = len(stimulation)
    if count < polort + 4:
        raise InputError(f"The model needs at least {polort + 4} volumes, but there are {count}.")
    basis = independent_basis(nuisance_terms(count, polort))
    reach = int(max_shift * count + 1e-9)
    shifts = np.array(sorted(range(-reach, reach + 1), key=abs))
    shapes = np.array([boxcar(stimulation, rise, fall, shift) for shift in shifts])
    models, sizes = unit_residuals(shapes, basis)
    if np.isnan(sizes[0]):
        raise InputError("The boxcar is constant. Name the volumes with stimulation only, and leave some for rest.")
    shifts, shapes, models, sizes = (each[np.isfinite(sizes)] for each in (shifts, shapes, models, sizes))
    if (models @ models.T).min() < -0.7:
        log.warning(
            "Shifts of up to %d volumes can turn the boxcar upside down, so that a rise may be reported as a shifted "
            "fall. Lower --max-shift to under a quarter of the cycle.",
            reach,
        )
    flat = series.reshape(-1, count)
    maps = np.empty((3, len(flat)))

    def fit(start: int, stop: int) -> None:
        residuals, lengths = unit_residuals(flat[start:stop], basis)
        correlations = residuals @ models.T
        best = np.abs(correlations).argmax(axis=1)
        r = np.clip(correlations[np.arange(len(best)), best], -1, 1)
        amplitude = r * lengths / sizes[best]
        baseline = flat[start:stop].mean(axis=1, dtype=float) - amplitude * shapes.mean(axis=1)[best]
        maps[:, start:stop] = divide(100 * amplitude, baseline), r, np.where(np.isnan(r), np.nan, shifts[best])

    map_chunks(fit, len(flat), VOXELS_PER_CHUNK)
    change, r, shift = maps.reshape(3, *series.shape[:-1])
    p = search_p(r, models, count - basis.shape[1])
    return BoxcarFit(*(each.astype(np.float32) for each in (change, r, p, shift)))
