"""Transmit field measurements. Each fit returns the actual flip angle over the nominal one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.models.flash import Values
from bids_qmri.parallel import kernel, map_chunks

TRUSTED_PAIRS = 5
BRAIN_T1_BY_TESLA = {3: 1.192, 7: 1.633}  # seconds


@dataclass(frozen=True)
class StimulatedEchoFit:
    """The mean and the sample SD of the estimates from the trusted SE/STE pairs."""

    b1: np.ndarray
    sd: np.ndarray


def stimulated_echo_ratio(b1: Values, angle: float, mixing_time: float, r1: Values) -> Values:
    """The forward model: STE over SE after pulses of `angle`, twice `angle` and `angle`."""
    return abs(np.cos(b1 * angle)) * np.exp(-mixing_time * r1)


@kernel
def _least_scattered(measured: np.ndarray, nominal: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> None:
    """Per voxel, try every way to read each angle as itself or as its supplement."""
    pairs = measured.shape[1]
    for v in range(len(measured)):
        mean[v], sd[v], least = np.nan, np.nan, np.inf
        for choice in range(1 << pairs):
            total, squares = 0.0, 0.0
            for p in range(pairs):
                value = (np.pi - measured[v, p] if choice >> p & 1 else measured[v, p]) / nominal[v, p]
                total += value
                squares += value * value
            scatter = squares - total * total / pairs
            if scatter < least:
                least, mean[v], sd[v] = scatter, total / pairs, np.sqrt(max(scatter, 0.0) / (pairs - 1))


def fit_stimulated_echo(
    spin: np.ndarray, stimulated: np.ndarray, angles: Sequence[float], mixing_time: float, t1: float
) -> StimulatedEchoFit:
    """SE/STE mapping (Lutti et al. 2010) from magnitudes (..., pairs); `angles` are those of the STE pulses."""
    shape, pairs = spin.shape[:-1], spin.shape[-1]
    spin, stimulated = (np.asarray(a, float).reshape(-1, pairs) for a in (spin, stimulated))
    mean, sd = np.empty(len(spin)), np.empty(len(spin))

    def fit_chunk(start: int, stop: int) -> None:
        strongest = np.argsort(-spin[start:stop], 1, kind="stable")[:, :TRUSTED_PAIRS]
        se, ste = (np.take_along_axis(a[start:stop], strongest, 1) for a in (spin, stimulated))
        with np.errstate(all="ignore"):
            measured = np.arccos(np.minimum(np.exp(mixing_time / t1) * abs(ste) / se, 1))
        _least_scattered(measured, np.array(angles, float)[strongest], mean[start:stop], sd[start:stop])

    map_chunks(fit_chunk, len(spin), 1 << 15)
    return StimulatedEchoFit(mean.reshape(shape), sd.reshape(shape))


def afi_signals(amplitude: Values, r1: Values, angle: Values, times: tuple[float, float]) -> tuple[Values, Values]:
    """The forward model of actual flip-angle imaging: the signals in the short and in the long interval."""
    short, long = (np.exp(-r1 * time) for time in times)
    common = amplitude * np.sin(angle) / (1 - short * long * np.cos(angle) ** 2)
    first, second = (1 - b + (1 - a) * b * np.cos(angle) for a, b in ((short, long), (long, short)))
    return common * first, common * second


def fit_afi(short: np.ndarray, long: np.ndarray, angle: float, times: tuple[float, float]) -> np.ndarray:
    """Actual flip-angle imaging (Yarnykh 2007) from the signals and TRs of the short and the long interval."""
    n = times[1] / times[0]
    with np.errstate(all="ignore"):
        ratio = long / short
        return np.arccos(np.clip((ratio * n - 1) / (n - ratio), -1, 1)) / angle


def afi_with_relaxation(b1: np.ndarray, r1: Values, angle: float, times: tuple[float, float]) -> np.ndarray:
    """The exact solution of `afi_signals` for a known R1 (1/s), from what `fit_afi` gave, which assumes TR << T1."""
    n = times[1] / times[0]
    cosine = np.cos(b1 * angle)
    ratio = (1 + n * cosine) / (n + cosine)
    short, long = (np.exp(-r1 * time) for time in times)
    with np.errstate(all="ignore"):
        exact = (ratio * (1 - long) - (1 - short)) / ((1 - long) * short - ratio * (1 - short) * long)
    return np.arccos(np.clip(exact, -1, 1)) / angle


def fit_double_angle(single: np.ndarray, double: np.ndarray, angle: float) -> np.ndarray:
    """The double-angle method, from fully relaxed signals at `angle` and at twice that."""
    with np.errstate(all="ignore"):
        return np.arccos(np.clip(double / (2 * single), -1, 1)) / angle


def from_tfl(values: np.ndarray, angle: float) -> np.ndarray:
    """Siemens' tfl_b1_map stores tenths of a degree; `angle` is the preparation pulse's."""
    return np.deg2rad(abs(values) / 10) / angle


def from_rf_map(values: np.ndarray, angle: float) -> np.ndarray:
    """Siemens' rf_map stores 2048 for 0 degrees and 4096 for 180."""
    return (abs(values) - 2048) * np.pi / 2048 / angle
