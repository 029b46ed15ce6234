"""The spoiled gradient echo at TE = 0, and its inversion to R1, amplitude, MTsat and MTR.

Helms et al. 2008 (MRM 59:667 and 60:1396). `b1` is the actual flip angle over the nominal one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.arrays import Values

MT_B1_CONSTANTS = {"helms": 0.4, "lipp": 1.2}


def flash_signal(
    amplitude: Values, r1: Values, angle: Values, repetition_time: float, saturation: Values = 0.0
) -> Values:
    """Steady-state signal. `angle` is the actual one; `saturation` is the share of Mz that one MT pulse removes."""
    decay = np.exp(-r1 * repetition_time)
    return amplitude * np.sin(angle) * (1 - decay) / (1 - (1 - saturation) * decay * np.cos(angle))


def _tangent(angle: Values, small_angle: bool) -> Values:
    # sin / cos is vectorised on more processors than tan is
    return angle if small_angle else 2 * np.sin(angle) / (1 + np.cos(angle))


def variable_angle(
    signals: Sequence[Values],
    flip_angles: Sequence[float],
    repetition_times: Sequence[float],
    b1: Values = 1.0,
    small_angle: bool = False,
) -> tuple[Values, Values]:
    """R1 (1/s) and amplitude from two or more signals, by the line S/t = A - (S t / 2 TR) / R1.

    With more than two, points are weighted by the inverse of their variance across a first, unweighted line.
    """
    tangents = [_tangent(b1 * float(angle), small_angle) for angle in flip_angles]
    gains = [t / (2 * float(tr)) for t, tr in zip(tangents, repetition_times, strict=True)]
    xs = [signal * gain for signal, gain in zip(signals, gains, strict=True)]
    ys = [signal / t for signal, t in zip(signals, tangents, strict=True)]
    with np.errstate(all="ignore"):
        if len(xs) == 2:
            r1 = (xs[1] - xs[0]) / (ys[0] - ys[1])
            return r1, ys[0] + xs[0] / r1
        weights: list[Values] = [1.0] * len(xs)
        for _ in range(2):
            x0, y0 = (sum(w * v for w, v in zip(weights, values, strict=True)) / sum(weights) for values in (xs, ys))
            spread = sum(w * (x - x0) ** 2 for w, x in zip(weights, xs, strict=True))
            r1 = -spread / sum(w * (x - x0) * (y - y0) for w, x, y in zip(weights, xs, ys, strict=True))
            weights = [1 / (1 / t + gain / abs(r1)) ** 2 for t, gain in zip(tangents, gains, strict=True)]
        return r1, y0 + x0 / r1


def dual_angle(
    pdw: Values,
    t1w: Values,
    flip_angles: tuple[float, float],
    repetition_times: tuple[float, float],
    b1: Values = 1.0,
    small_angle: bool = False,
) -> tuple[Values, Values]:
    """R1 (1/s) and amplitude from a PD-weighted and a T1-weighted signal."""
    return variable_angle((pdw, t1w), flip_angles, repetition_times, b1, small_angle)


def apparent_mt_saturation(mtw: Values, r1: Values, amplitude: Values, angle: Values, repetition_time: float) -> Values:
    """MTsat in percent, before any correction of the MT pulse for the transmit field."""
    return 100 * ((amplitude * angle / mtw - 1) * r1 * repetition_time - angle**2 / 2)


def mt_ratio(mt_off: Values, mt_on: Values) -> Values:
    """MTR in percent."""
    return 100 * (mt_off - mt_on) / mt_off


@dataclass(frozen=True)
class MTModel:
    """How the MT pulse's effect depends on the transmit field: `helms` or `lipp`, with its constant."""

    name: str = "helms"
    constant: float = MT_B1_CONSTANTS["helms"]

    def saturation(self, nominal: Values, b1: Values) -> Values:
        """The forward model: the saturation at `b1` of a pulse that gives `nominal` at b1 = 1."""
        if self.name == "lipp":
            return nominal * (1 + self.constant * (b1 - 1))
        return nominal * b1**2 * (1 - self.constant * b1) / (1 - self.constant)

    def mtsat(
        self,
        signals: Sequence[Values],
        flip_angles: Sequence[float],
        repetition_times: Sequence[float],
        b1: Values = 1.0,
        small_angle: bool = False,
    ) -> Values:
        """MTsat in percent. The MT-weighted signal, angle and TR come last in their sequences."""
        lipp = self.name == "lipp"
        scale = b1 if lipp else 1.0
        r1, amplitude = variable_angle(signals[:-1], flip_angles[:-1], repetition_times[:-1], scale, small_angle)
        with np.errstate(all="ignore"):
            apparent = apparent_mt_saturation(signals[-1], r1, amplitude, scale * flip_angles[-1], repetition_times[-1])
            efficiency = 1 + self.constant * (b1 - 1) if lipp else (1 - self.constant * b1) / (1 - self.constant)
            return np.where(efficiency > 0, apparent / efficiency, np.float32(np.nan))
