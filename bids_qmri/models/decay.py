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
        by_r2star = (slopes * self.mean_time).sum(0)
        variance = (slopes**2 * self.level_variance).sum(0) + by_r2star**2 * self.r2star_variance
        return np.sqrt(variance + 2 * by_r2star * (slopes * self.level_r2star_covariance).sum(0))


def decay_signal(s0: np.ndarray, r2star: np.ndarray, echo_time: float) -> np.ndarray:
    """The forward model."""
    return s0 * np.exp(-r2star * echo_time)


@kernel
def _fit_block(
    echoes: np.ndarray, times: np.ndarray, bounds: np.ndarray, passes: tuple[int, int], first: int, count: int,
    work: np.ndarray, r2star: np.ndarray, s0: np.ndarray,
) -> None:  # fmt: skip
    """Each pass regresses the residual of the pass before, which keeps float32 sums accurate."""
    contrasts, echo_count = len(bounds) - 1, len(times)
    logs, levels = work[:echo_count], work[echo_count : echo_count + contrasts]
    mean_times = work[echo_count + contrasts : echo_count + 2 * contrasts]
    rate, scale, cross, spread = work[-9], work[-8], work[-7], work[-6]
    sw, swt, swy, swtt, swty = work[-5], work[-4], work[-3], work[-2], work[-1]
    for v in range(count):
        rate[v] = scale[v] = 0
    for e in range(echo_count - 1, -1, -1):
        signal, log = echoes[e, first : first + count], logs[e]
        for v in range(count):
            log[v] = log32(signal[v])
        for v in range(count):
            scale[v] = log[v] if log[v] == log[v] else scale[v]
    for c in range(contrasts):
        for v in range(count):
            levels[c, v] = scale[v]
    for number in range(1 + passes[0] + passes[1]):
        weighted, nonlinear = f32(number > 0), number > passes[0]
        for v in range(count):
            cross[v] = spread[v] = 0
        for c in range(contrasts):
            level, mean_time, start = levels[c], mean_times[c], times[bounds[c]]
            for v in range(count):
                sw[v] = swt[v] = swy[v] = swtt[v] = swty[v] = 0
            for e in range(bounds[c], bounds[c + 1]):
                log, time, t = logs[e], times[e], times[e] - start
                for v in range(count):
                    predicted = level[v] - rate[v] * time
                    y = log[v] - predicted
                    w = exp32(f32(2) * (predicted - scale[v])) if weighted else f32(1)
                    w, y = (w, y) if y == y else (f32(0), f32(0))
                    if nonlinear:
                        y = min(exp32(y) - f32(1), f32(1))
                    sw[v] += w
                    swt[v] += w * t
                    swy[v] += w * y
                    swtt[v] += w * t * t
                    swty[v] += w * t * y
            for v in range(count):
                t = swt[v] / sw[v] if sw[v] > 0 else f32(0)
                cross[v] += swty[v] - t * swy[v]
                spread[v] += swtt[v] - t * swt[v] if swtt[v] * f32(0.99999) > t * swt[v] else f32(0)
                level[v] += swy[v] / sw[v]
                mean_time[v] = t + start
        for v in range(count):
            cross[v] = -cross[v] / spread[v] if spread[v] > 0 else f32(np.nan)
            rate[v] += cross[v]
        for c in range(contrasts):
            for v in range(count):
                levels[c, v] += cross[v] * mean_times[c, v]
    for v in range(count):
        r2star[first + v] = rate[v]
    for c in range(contrasts):
        level, out = levels[c], s0[c, first : first + count]
        for v in range(count):
            out[v] = exp32(level[v])


@kernel
def _fit(
    echoes: np.ndarray,
    times: np.ndarray,
    bounds: np.ndarray,
    passes: tuple[int, int],
    r2star: np.ndarray,
    s0: np.ndarray,
) -> None:
    work = np.empty((len(times) + 2 * len(s0) + 9, BLOCK), np.float32)
    for first in range(0, len(r2star), BLOCK):
        _fit_block(echoes, times, bounds, passes, first, min(BLOCK, len(r2star) - first), work, r2star, s0)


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
    shape = fit.s0.shape
    spread, squares, freedom, mean_time, level, covariance, rate = (np.empty(shape, f32) for _ in range(7))
    scale = np.fmax.reduce(fit.s0)
    with np.errstate(all="ignore"):
        for c, signal in enumerate(np.split(echoes, _bounds(echo_times)[1:-1])):
            times = np.array(echo_times[c], f32)[:, None]
            used = signal > 0
            predicted = fit.s0[c] / scale * np.exp(-fit.r2star * times)
            weight = used * (f32(1) if method == "ols" else predicted**2)
            total = weight.sum(0)
            mean_time[c] = (weight * times).sum(0) / total
            centred = times - mean_time[c]
            spread[c] = (weight * centred**2).sum(0)
            squares[c] = (np.where(used, signal / scale - predicted, 0) ** 2).sum(0)
            freedom[c] = used.sum(0, f32) - 1
            if method == "ols":  # its weights are not the inverse variances, so the sandwich does not collapse
                gain = weight / predicted**2
                level[c], rate[c] = gain.sum(0) / total**2, (gain * centred**2).sum(0)
                covariance[c] = -(gain * centred).sum(0) / total
            else:
                level[c], rate[c], covariance[c] = 1 / total, spread[c], 0
        whole_spread = np.nansum(spread, 0)
        freedom -= spread / whole_spread
        pooled = np.where(np.nansum(freedom, 0) > 0.5, np.nansum(squares, 0) / np.nansum(freedom, 0), f32(np.nan))
        residual = np.where(freedom >= 2, squares / freedom, pooled)
        noise = residual if least_noise_sd is None else np.fmax(residual, (least_noise_sd / scale) ** 2)
        r2star_variance = np.where(np.isnan(pooled), pooled, np.nansum(noise * rate, 0) / whole_spread**2)
        covariance *= noise / whole_spread
        return DecayErrors(r2star_variance, noise * level, covariance, mean_time, np.sqrt(residual) * scale)
