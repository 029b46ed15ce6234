"""Least-squares fits of T1, T2 and the diffusion coefficient, each with one exponential.

Every model is linear but for its time constant. The linear part is projected out on a fine table of constants, so a
voxel needs no starting value and no exponential: a scan finds the best region, and a parabola the optimum.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bids_qmri.arrays import Mask
from bids_qmri.errors import InputError
from bids_qmri.parallel import kernel, map_chunks

Samples = Sequence[float] | np.ndarray
Terms = Callable[[np.ndarray], list[np.ndarray]]  # constants (nodes, 1) to the one or two linear terms (nodes, samples)
SCAN_STEP = 32
NODES = 64 * SCAN_STEP + 1
VOXELS_PER_CHUNK = 8192
MOST_PATTERNS = 256  # of missing images, each of which needs tables of its own


@dataclass(frozen=True, eq=False)
class RelaxationFit:
    """The fitted value and its standard error, the amplitude and R-squared, all NaN where there is no optimum."""

    value: np.ndarray
    amplitude: np.ndarray
    r_squared: np.ndarray
    standard_error: np.ndarray
    offset: np.ndarray | None = None


@kernel
def _project(basis: np.ndarray, node: int, signal: np.ndarray) -> tuple[float, float]:
    first = second = 0.0
    for index in range(len(signal)):
        first += basis[node, 0, index] * signal[index]
        second += basis[node, 1, index] * signal[index]
    return first, second


@kernel
def _explained(basis: np.ndarray, node: int, signal: np.ndarray) -> float:
    first, second = _project(basis, node, signal)
    return first * first + second * second


@kernel
def _climb(basis: np.ndarray, scanned: np.ndarray, signal: np.ndarray) -> tuple[int, float]:
    """The best node and its explained sum of squares, by halving steps from the best of the scan."""
    node, best = 0, -1.0
    for index in range(scanned.shape[1]):
        score = scanned[0, index] ** 2 + scanned[1, index] ** 2
        if score > best:
            node, best = index * SCAN_STEP, score
    step = SCAN_STEP // 2
    while step:
        for trial in (node + step, node - step):
            score = _explained(basis, trial, signal) if 0 <= trial < NODES else -1.0
            if score > best:
                node, best = trial, score
                break
        step //= 2
    return node, best


@kernel
def _fit_voxels(
    signals: np.ndarray,
    basis: np.ndarray,
    scan: np.ndarray,
    solve: np.ndarray,
    information: np.ndarray,
    polarities: int,
    out: np.ndarray,
) -> None:
    """Per voxel: fractional node, two coefficients, R-squared, and the squared residual over the information."""
    count = signals.shape[1]
    signal, scanned = np.empty(count), np.empty(scan.shape[1:])
    flat_scan, flat_scanned = scan.reshape(count, -1), scanned.reshape(-1)
    for voxel in range(len(signals)):
        energy = mean = spread = 0.0
        for index in range(count):
            signal[index] = signals[voxel, index]
            energy += signal[index] ** 2
            mean += signal[index] / count
        for index in range(count):
            spread += (signal[index] - mean) ** 2
        if not (np.isfinite(energy) and spread > 1e-14 * energy):
            continue
        flat_scanned[:] = 0
        for index in range(count):
            value = signal[index]
            for entry in range(len(flat_scanned)):
                flat_scanned[entry] += value * flat_scan[index, entry]
        node, best = _climb(basis, scanned, signal)
        negative = 0
        for index in range(polarities - 1):  # magnitudes: the first samples may lie before the null
            value = signal[index] = -signal[index]
            for entry in range(len(flat_scanned)):
                flat_scanned[entry] += 2 * value * flat_scan[index, entry]
            other, score = _climb(basis, scanned, signal)
            if score > best:
                node, best, negative = other, score, index + 1
        for index in range(negative, polarities - 1):
            signal[index] = -signal[index]
        if node == 0 or node == NODES - 1:
            continue
        below, above = _explained(basis, node - 1, signal), _explained(basis, node + 1, signal)
        if 2 * best - below - above <= 1e-14 * energy:
            continue
        shift = (above - below) / (2 * (2 * best - below - above))
        a = b = sensitivity = 0.0
        for side, weight in enumerate((shift * (shift - 1) / 2, 1 - shift**2, shift * (shift + 1) / 2)):
            at = node - 1 + side
            p, q = _project(basis, at, signal)
            a += weight * (solve[at, 0, 0] * p + solve[at, 0, 1] * q)
            b += weight * solve[at, 1, 1] * q
            sensitivity += weight * (information[at, 0, 0] * p * p + information[at, 1, 1] * q * q)
            sensitivity += weight * 2 * information[at, 0, 1] * p * q
        residual = max(energy - best - (above - below) * shift / 4, 0.0)
        for index, value in enumerate((node + shift, a, b, 1 - residual / spread, residual / sensitivity)):
            out[index, voxel] = value


def _tables(terms: Terms, constants: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per node, padded to two terms: the orthonormal basis, the matrix from projections to coefficients, and the
    quadratic form of the projections that gives the information on the constant's logarithm."""
    values, above, below = (np.stack(terms(constants[:, None] * np.exp(step)), -1) for step in (0, 1e-4, -1e-4))
    orthonormal, triangle = np.linalg.qr(values)
    inverse = np.linalg.inv(triangle)
    slope = (above - below) / 2e-4 @ inverse
    slope -= orthonormal @ (orthonormal.mT @ slope)
    missing = (0, 2 - values.shape[2])
    basis = np.ascontiguousarray(np.pad(orthonormal.mT, ((0, 0), missing, (0, 0))))
    scan = np.ascontiguousarray(basis[::SCAN_STEP].T)
    return basis, scan, *(np.pad(each, ((0, 0), missing, missing)) for each in (inverse, slope.mT @ slope))


def _samples(values: Samples, signal: np.ndarray, name: str, least: int) -> np.ndarray:
    values = np.asarray(values, float)
    if values.shape != signal.shape[-1:]:
        raise InputError(f"There are {signal.shape[-1]} images but {values.size} {name}. Give one for each image.")
    if not (np.isfinite(values) & (values >= 0)).all() or len(np.unique(values)) < least:
        raise InputError(f"This fit needs at least {least} different {name}, none of them negative.")
    return values


def _fit(signal: np.ndarray, times: np.ndarray, terms: Terms, polarities: int = 1) -> RelaxationFit:
    """Search constants from a twentieth of the second sample time to 100 times the last."""
    distinct = np.unique(times)
    logs = np.linspace(np.log(distinct[1] / 20), np.log(100 * distinct[-1]), NODES)
    tables, width = _tables(terms, np.exp(logs)), len(terms(np.ones((1, 1))))
    flat = np.ascontiguousarray(signal, np.float32).reshape(-1, len(times))
    maps = np.empty((5, len(flat)), np.float32)
    freedom = len(times) - width - 1 or np.nan

    def fit(start: int, stop: int) -> None:
        out = np.full((5, stop - start), np.nan)
        _fit_voxels(flat[start:stop], *tables, polarities, out)
        value = np.exp(logs[0] + out[0] * (logs[1] - logs[0]))
        with np.errstate(all="ignore"):
            maps[:, start:stop] = value, out[1], out[3], value * np.sqrt(out[4] / freedom), out[2]

    map_chunks(fit, len(flat), VOXELS_PER_CHUNK)
    return RelaxationFit(*maps.reshape(5, *signal.shape[:-1])[: 3 + width])


def fit_known_samples(fit: Callable[[np.ndarray, Mask], RelaxationFit], signal: np.ndarray) -> RelaxationFit:
    """Fit each voxel of `signal` (..., images) to those of its values that are not NaN.

    `fit(values, used)` fits voxels that share the images `used`. Voxels with too few values stay NaN.
    """
    flat = signal.reshape(-1, signal.shape[-1])
    result = fit(flat, np.ones(flat.shape[1], bool))
    known = np.isfinite(flat)
    gaps = np.flatnonzero(known.any(1) & ~known.all(1))
    patterns, members, counts = np.unique(known[gaps], axis=0, return_inverse=True, return_counts=True)
    for index in np.argsort(-counts, kind="stable")[:MOST_PATTERNS]:
        voxels = gaps[members.ravel() == index]
        with suppress(InputError):
            for name, values in vars(fit(flat[voxels][:, patterns[index]], patterns[index])).items():
                if values is not None:
                    getattr(result, name)[voxels] = values
    shaped = {name: values.reshape(signal.shape[:-1]) for name, values in vars(result).items() if values is not None}
    return RelaxationFit(**shaped)


def fit_inversion_recovery(
    signal: np.ndarray, inversion_times: Samples, repetition_times: Samples | None = None, magnitude: bool = True
) -> RelaxationFit:
    """T1 (s) from S = A (1 - k exp(-TI/T1) + (k - 1) exp(-TR/T1)), with a free k, which is 2 for a perfect inversion.

    `signal` is (..., images). A TR that is the same for all images does not change T1, and may be left out.
    """
    times = _samples(inversion_times, signal, "inversion times", 4 if magnitude else 3)
    repeats = np.full(len(times), np.inf)
    if repetition_times is not None:
        repeats = _samples(repetition_times, signal, "repetition times", 1)
        if (repeats <= times).any():
            raise InputError("Each repetition time must be longer than its inversion time. Check both, in seconds.")
    order = np.argsort(times, kind="stable")
    times, repeats, signal = times[order], repeats[order], signal[..., order]

    def terms(t1: np.ndarray) -> list[np.ndarray]:
        return [-np.expm1(-repeats / t1), np.exp(-times / t1) - np.exp(-repeats / t1)]

    fit = _fit(np.abs(signal) if magnitude else signal, times, terms, len(times) if magnitude else 1)
    return replace(fit, amplitude=np.abs(fit.amplitude) if magnitude else fit.amplitude, offset=None)


def fit_saturation_recovery(signal: np.ndarray, repetition_times: Samples) -> RelaxationFit:
    """T1 (s) from variable TR after 90 degree pulses: S = A (1 - exp(-TR/T1))."""
    times = _samples(repetition_times, signal, "repetition times", 2)
    return _fit(signal, times, lambda t1: [-np.expm1(-times / t1)])


def fit_t2(signal: np.ndarray, echo_times: Samples, offset: bool = False) -> RelaxationFit:
    """T2 (s) from S = A exp(-TE/T2), plus a constant if `offset`."""
    times = _samples(echo_times, signal, "echo times", 3 if offset else 2)
    return _fit(signal, times, lambda t2: [np.exp(-times / t2), np.ones((len(t2), len(times)))][: 1 + offset])


def fit_adc(signal: np.ndarray, b_values: Samples) -> RelaxationFit:
    """The apparent diffusion coefficient from S = A exp(-b D): in mm^2/s for b in s/mm^2."""
    weights = _samples(b_values, signal, "b-values", 2)
    fit = _fit(signal, weights, lambda inverse: [np.exp(-weights / inverse)])
    return replace(fit, value=1 / fit.value, standard_error=fit.standard_error / fit.value**2)
