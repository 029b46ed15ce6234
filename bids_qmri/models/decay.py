"""ESTATICS (Weiskopf et al. 2014): one R2* for all contrasts, and a TE = 0 signal for each.

Echoes are float32 arrays of shape (echoes, voxels), the contrasts one after another. An echo that is not a
positive number is left out of its voxel's fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.models.vector_math import exp32, log32
from bids_qmri.parallel import kernel

f32 = np.float32
BLOCK = 256  # voxels whose working arrays fit the first-level cache
# Method: reweighted log-linear passes after the unweighted one, then Gauss-Newton steps on the signal itself.
PASSES = {"ols": (0, 0), "wls1": (1, 0), "wls3": (3, 0), "nlls": (1, 8)}


@dataclass(frozen=True)
class Decay:
    """R2* in 1/s, shape (voxels,), and the TE = 0 signals, shape (contrasts, voxels). NaN where undetermined."""

    r2star: np.ndarray
    s0: np.ndarray


@dataclass(frozen=True)
class DecayErrors:
    """Sampling errors of a fit, which is ln S0 = level + R2* x mean_time for each contrast.

    The levels are independent of each other. `residual_sd` is in the signal's unit. All but the first have
    shape (contrasts, voxels).
    """

    r2star_variance: np.ndarray
    level_variance: np.ndarray
    level_r2star_covariance: np.ndarray
    mean_time: np.ndarray
    residual_sd: np.ndarray

    def standard_error(self, slopes: np.ndarray) -> np.ndarray:
        """Standard error of a quantity whose derivatives by each ln S0 are `slopes`."""
        variance = np.einsum("c...,c...,c...->...", slopes, slopes, self.level_variance)
        by_r2star, shared = (
            np.einsum("c...,c...->...", slopes, each) for each in (self.mean_time, self.level_r2star_covariance)
        )
        return np.sqrt(variance + by_r2star * (by_r2star * self.r2star_variance + 2 * shared))


def decay_signal(s0: np.ndarray, r2star: np.ndarray, echo_time: float) -> np.ndarray:
    """The forward model."""
    return s0 * np.exp(-r2star * echo_time)


def without_averaging_bias(magnitudes: np.ndarray, lost_variance: float) -> np.ndarray:
    """Interpolated magnitudes, lowered so that their logarithm is as unbiased as that of raw ones.

    Noise raises a magnitude by variance / 2S and lowers its logarithm by just as much. Interpolation averages
    `lost_variance` away, which weakens the second effect and leaves the first.
    """
    with np.errstate(all="ignore"):
        return magnitudes / (1 + f32(lost_variance / 2) / (magnitudes * magnitudes))


@kernel
def _weigh(
    log: np.ndarray, line: np.ndarray, time: np.float32, number: int, nonlinear: bool, terms: np.ndarray
) -> None:
    """One echo's weights and residuals. `line` holds the block's levels, rates and scales end to end."""
    if number == 0:
        for v in range(BLOCK):
            terms[v], terms[BLOCK + v] = f32(1), log[v] - line[v]
        return
    for v in range(BLOCK):
        predicted = line[v] - line[BLOCK + v] * time
        terms[v], terms[BLOCK + v] = exp32(f32(2) * (predicted - line[2 * BLOCK + v])), log[v] - predicted
    if nonlinear:
        for v in range(BLOCK):
            terms[BLOCK + v] = exp32(terms[BLOCK + v]) - f32(1)


@kernel
def _accumulate(terms: np.ndarray, t: np.float32, sums: np.ndarray) -> None:
    """Add an echo to the sums of w, wt, wtt, wy and wty, which lie end to end."""
    for v in range(BLOCK):
        w, y = terms[v], terms[BLOCK + v]
        w, wy = w if y == y else f32(0), w * y if y == y else f32(0)
        sums[v] += w
        sums[BLOCK + v] += w * t
        sums[2 * BLOCK + v] += w * t * t
        sums[3 * BLOCK + v] += wy
        sums[4 * BLOCK + v] += wy * t


@kernel
def _centre(sums: np.ndarray, start: np.float32, slope: np.ndarray, state: np.ndarray) -> None:
    """Add a contrast's centred sums to the slope's numerator and denominator; update its level and mean time."""
    for v in range(BLOCK):
        w, wt, wtt, wy = sums[v], sums[BLOCK + v], sums[2 * BLOCK + v], sums[3 * BLOCK + v]
        t = wt / w if w > 0 else f32(0)
        slope[v] += sums[4 * BLOCK + v] - t * wy
        slope[BLOCK + v] += wtt - t * wt if wtt * f32(0.99999) > t * wt else f32(0)
        state[v] += wy / w
        state[BLOCK + v] = t + start


@kernel
def _fit(
    echoes: np.ndarray,
    times: np.ndarray,
    bounds: np.ndarray,
    passes: tuple[int, int],
    r2star: np.ndarray,
    s0: np.ndarray,
) -> None:
    """Each pass regresses the residuals of the pass before, which keeps float32 sums accurate.

    Arrays of one block lie end to end, at offsets that the compiler knows, so that it can vectorise every loop.
    """
    logs, states = np.zeros((len(times), BLOCK), f32), np.empty((len(s0), 2 * BLOCK), f32)
    line, sums = np.zeros(3 * BLOCK, f32), np.empty(5 * BLOCK, f32)
    terms, slope = np.empty(2 * BLOCK, f32), np.empty(2 * BLOCK, f32)
    for first in range(0, len(r2star), BLOCK):
        count = min(BLOCK, len(r2star) - first)
        line.fill(0)
        for e in range(len(times) - 1, -1, -1):
            signal, log = echoes[e, first : first + count], logs[e]
            for v in range(count):
                log[v] = log32(signal[v])
            for v in range(BLOCK):  # the first usable echo sets the scale
                value, other = log[v], line[2 * BLOCK + v]
                line[2 * BLOCK + v] = value if value == value else other
        for state in states:
            for v in range(BLOCK):
                state[v] = line[2 * BLOCK + v]
        for number in range(1 + passes[0] + passes[1]):
            slope.fill(0)
            for c in range(len(s0)):
                state, start = states[c], times[bounds[c]]
                sums.fill(0)
                for v in range(BLOCK):
                    line[v] = state[v]
                for e in range(bounds[c], bounds[c + 1]):
                    _weigh(logs[e], line, times[e], number, number > passes[0], terms)
                    _accumulate(terms, times[e] - start, sums)
                _centre(sums, start, slope, state)
            for v in range(BLOCK):
                slope[v] = -slope[v] / slope[BLOCK + v] if slope[BLOCK + v] > 0 else f32(np.nan)
                line[BLOCK + v] += slope[v]
            for state in states:
                for v in range(BLOCK):
                    state[v] += slope[v] * state[BLOCK + v]
        rates = r2star[first : first + count]
        for v in range(count):
            rates[v] = line[BLOCK + v]
        for c in range(len(s0)):
            state, out = states[c], s0[c, first : first + count]
            for v in range(count):
                out[v] = exp32(state[v])


def _bounds(echo_times: Sequence[Sequence[float]]) -> np.ndarray:
    return np.cumsum([0, *map(len, echo_times)])


def fit_decay(echoes: np.ndarray, echo_times: Sequence[Sequence[float]], method: str = "wls1") -> Decay:
    """Fit by `ols`, `wls1`, `wls3` or `nlls`. `echo_times` holds the seconds of each contrast."""
    times = np.concatenate(echo_times).astype(f32)
    if len(times) != len(echoes):
        raise ValueError(f"{len(echoes)} echoes do not match {len(times)} echo times")
    r2star, s0 = np.empty(echoes.shape[1], f32), np.empty((len(echo_times), echoes.shape[1]), f32)
    _fit(np.ascontiguousarray(echoes, f32), times, _bounds(echo_times), PASSES[method], r2star, s0)
    return Decay(r2star, s0)


@kernel
def _error_sums(
    signal: np.ndarray,
    times: np.ndarray,
    s0: np.ndarray,
    r2star: np.ndarray,
    gain: np.ndarray,
    unweighted: bool,
    out: np.ndarray,
    contrast: int,
) -> None:
    """One contrast's terms of `decay_errors`, in the order of its rows. `gain` brings `signal` to the scale of `s0`."""
    predicted, weights, sums = (
        np.empty((len(times), BLOCK), f32),
        np.empty((len(times), BLOCK), f32),
        np.empty((8, BLOCK), f32),
    )
    for first in range(0, len(r2star), BLOCK):
        last = min(first + BLOCK, len(r2star))
        rates, starts, gains, count = r2star[first:last], s0[first:last], gain[first:last], last - first
        sums.fill(0)
        total, mean, squares, used, spread, level, rate, covariance = (
            sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6], sums[7]
        )  # fmt: skip
        for e in range(len(times)):
            values, curve, weight, time = signal[e, first:last], predicted[e], weights[e], times[e]
            for v in range(count):
                curve[v] = starts[v] * exp32(-rates[v] * time)
            for v in range(count):
                known, miss = values[v] > 0, values[v] * gains[v] - curve[v]
                weight[v] = (f32(1) if unweighted else curve[v] * curve[v]) if known else f32(0)
                squares[v] += miss * miss if known else f32(0)
                used[v] += f32(known)
            for v in range(count):
                total[v] += weight[v]
                mean[v] += weight[v] * time
        for v in range(count):
            mean[v] /= total[v]
        for e in range(len(times)):
            curve, weight, time = predicted[e], weights[e], times[e]
            for v in range(count):
                spread[v] += weight[v] * (time - mean[v]) ** 2
            for v in range(count if unweighted else 0):  # its weights are not the inverse variances
                inverse = weight[v] / (curve[v] * curve[v])
                level[v] += inverse
                rate[v] += inverse * (time - mean[v]) ** 2
                covariance[v] -= inverse * (time - mean[v])
        for v in range(count):
            column = out[:, contrast, first + v]
            column[0], column[1], column[2], column[3] = spread[v], squares[v], used[v] - 1, mean[v]
            column[4] = level[v] / total[v] ** 2 if unweighted else 1 / total[v]
            column[5] = covariance[v] / total[v]
            column[6] = rate[v] if unweighted else spread[v]


def decay_errors(
    echoes: np.ndarray,
    echo_times: Sequence[Sequence[float]],
    fit: Decay,
    method: str = "wls1",
    least_noise_sd: np.ndarray | None = None,
) -> DecayErrors:
    """Errors from each contrast's own residuals, which also show how much interpolation has smoothed its noise.

    A contrast with under two degrees of freedom takes the pooled noise. `least_noise_sd` (contrasts, voxels)
    is a floor for echoes whose residuals understate the noise, such as denoised ones.
    """
    spread, squares, freedom, mean_time, level, covariance, rate = sums = np.empty((7, *fit.s0.shape), f32)
    scale = np.fmax.reduce(fit.s0)
    with np.errstate(all="ignore"):
        for c, signal in enumerate(np.split(np.ascontiguousarray(echoes, f32), _bounds(echo_times)[1:-1])):
            times = np.array(echo_times[c], f32)
            _error_sums(signal, times, fit.s0[c] / scale, fit.r2star, 1 / scale, method == "ols", sums, c)
        whole_spread = np.nansum(spread, 0)
        freedom -= spread / whole_spread
        pooled = np.where(np.nansum(freedom, 0) > 0.5, np.nansum(squares, 0) / np.nansum(freedom, 0), f32(np.nan))
        residual = np.where(freedom >= 2, squares / freedom, pooled)
        noise = residual if least_noise_sd is None else np.fmax(residual, (least_noise_sd / scale) ** 2)
        r2star_variance = np.where(np.isnan(pooled), pooled, np.nansum(noise * rate, 0) / whole_spread**2)
        covariance *= noise / whole_spread
        return DecayErrors(r2star_variance, noise * level, covariance, mean_time, np.sqrt(residual) * scale)
