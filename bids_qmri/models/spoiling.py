"""Correction of R1 for imperfect spoiling, derived from an extended phase graph of the actual protocol.

Preibisch & Deichmann 2009 (MRM 61:125); Corbin & Callaghan 2021 (MRM 86:693).
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.models.flash import Values, dual_angle
from bids_qmri.parallel import kernel, map_threads

GYROMAGNETIC_RATIO = 2 * math.pi * 42.58e6  # rad/s/T
T1_TO_STEADY_STATE = 15
T2_OF_LONGEST_PATHWAY = 12  # order n needs n TRs out and n back, so that the first dropped one is below exp(-24)

Quadratic = tuple[float, float, float]  # highest power first


@dataclass(frozen=True)
class SpoilingProtocol:
    """Angles (rad) and TRs (s) of PDw and T1w, the RF phase increment (rad), and the lobes (T/m, s) that end a TR."""

    flip_angles: tuple[float, float]
    repetition_times: tuple[float, float]
    phase_increment: float
    gradient_amplitudes: tuple[float, ...]
    gradient_durations: tuple[float, ...]


@dataclass(frozen=True)
class SpoilingTissue:
    """What is simulated: T1 and T2 values (s), the diffusivity (m^2/s) and transmit ratios. Defaults suit 3 T."""

    t1: tuple[float, ...] = tuple(step / 10 for step in range(5, 21))
    t2: tuple[float, ...] = (0.07,)
    diffusivity: float = 0.8e-9
    b1: tuple[float, ...] = tuple(step / 20 for step in range(14, 27))


def _evaluate(quadratic: Quadratic, b1: Values) -> Values:
    return (quadratic[0] * b1 + quadratic[1]) * b1 + quadratic[2]


@dataclass(frozen=True)
class SpoilingCoefficients:
    """T1 = intercept(b1) + slope(b1) * apparent T1, in seconds, with the RMS errors of T1 in percent."""

    intercept: Quadratic
    slope: Quadratic
    rms_before: float = math.nan
    rms_after: float = math.nan

    def correct(self, r1: Values, b1: Values) -> Values:
        """R1 (1/s) from the apparent R1, which already allows for the transmit ratio `b1`."""
        with np.errstate(all="ignore"):
            return r1 / (_evaluate(self.intercept, b1) * r1 + _evaluate(self.slope, b1))

    def derivative(self, r1: Values, b1: Values) -> Values:
        """The change of the corrected R1 with the apparent one, at the apparent `r1`."""
        slope = _evaluate(self.slope, b1)
        with np.errstate(all="ignore"):
            return slope / (_evaluate(self.intercept, b1) * r1 + slope) ** 2


@kernel
def _last_signal(
    angle: float, increment: float, pulses: int, transverse: np.ndarray, longitudinal: np.ndarray, recovery: float
) -> float:
    """|F0| after the last pulse. `transverse` and `longitudinal` are what each order keeps over one TR."""
    orders = len(transverse)
    plus, minus, z = np.zeros(orders, np.complex128), np.zeros(orders, np.complex128), np.zeros(orders, np.complex128)
    z[0] = 1
    kept, swapped, sine, cosine = math.cos(angle / 2) ** 2, math.sin(angle / 2) ** 2, math.sin(angle), math.cos(angle)
    signal = 0.0
    for pulse in range(pulses):
        turn = np.exp(1j * increment * (pulse * (pulse + 1) // 2))
        swap, tip = swapped * turn * turn, -1j * sine * turn
        for n in range(orders):
            p, m, stored = plus[n], minus[n], z[n]
            plus[n] = (kept * p + swap * m + tip * stored) * transverse[n]
            minus[n] = (np.conj(swap) * p + kept * m + np.conj(tip) * stored) * transverse[n]
            z[n] = (cosine * stored - 0.5 * (np.conj(tip) * p + tip * m)) * longitudinal[n]
            if n == 0:
                signal = abs(kept * p + swap * m + tip * stored)
        z[0] += recovery
        for n in range(orders - 1):
            plus[orders - 1 - n] = plus[orders - 2 - n]
            minus[n] = minus[n + 1]
        minus[orders - 1] = 0
        plus[0] = np.conj(minus[0])
    return signal


def spoiled_signal(
    protocol: SpoilingProtocol, contrast: int, t1: float, t2: float, diffusivity: float, b1: float = 1.0
) -> float:
    """The steady-state signal over M0 of contrast 0 (PDw) or 1 (T1w).

    As in the hMRI toolbox, a negative order is damped by diffusion like the positive one.
    """
    tr = protocol.repetition_times[contrast]
    durations = np.array([tr - sum(protocol.gradient_durations), *protocol.gradient_durations])
    edges = np.cumsum([0, *(GYROMAGNETIC_RATIO * np.array([0, *protocol.gradient_amplitudes]) * durations)])
    wave_numbers = np.arange(math.ceil(T2_OF_LONGEST_PATHWAY * t2 / tr) + 8) * edges[-1]
    start, stop = wave_numbers[:, None] + edges[:-1], wave_numbers[:, None] + edges[1:]
    transverse = np.exp(-tr / t2 - diffusivity * ((start**2 + start * stop + stop**2) @ durations) / 3)
    longitudinal = np.exp(-tr / t1 - diffusivity * wave_numbers**2 * tr)
    pulses = math.floor(T1_TO_STEADY_STATE * t1 / min(protocol.repetition_times) + 1e-9)
    angle, recovery = b1 * protocol.flip_angles[contrast], 1 - math.exp(-tr / t1)
    return _last_signal(angle, float(protocol.phase_increment), pulses, transverse, longitudinal, recovery)


def _check(protocol: SpoilingProtocol, tissue: SpoilingTissue) -> None:
    amplitudes, durations = protocol.gradient_amplitudes, protocol.gradient_durations
    if len(amplitudes) != len(durations):
        raise InputError(
            f"The spoiler has {len(amplitudes)} amplitudes and {len(durations)} durations. Give one of each per lobe."
        )
    if sum(durations) > min(protocol.repetition_times) * (1 + 1e-9):
        raise InputError(
            f"The spoiler lasts {1000 * sum(durations):g} ms, longer than the TR of "
            f"{1000 * min(protocol.repetition_times):g} ms. Check the units of its durations."
        )
    if abs(np.dot(amplitudes, durations)) <= 1e-6 * np.dot(np.abs(amplitudes), durations):
        raise InputError("The spoiler's lobes add up to no moment, so nothing is spoiled. Check their amplitudes.")
    if len(set(tissue.t1)) < 2 or len(set(tissue.b1)) < 3 or not tissue.t2:
        raise InputError("The spoiling simulation needs two T1 values, one T2 and three B1 values. Widen its ranges.")


def derive_coefficients(
    protocol: SpoilingProtocol,
    tissue: SpoilingTissue = SpoilingTissue(),
    small_angle: bool = False,
) -> SpoilingCoefficients:
    """Simulate the protocol, and fit the correction for the variant of the R1 formula that is in use."""
    _check(protocol, tissue)
    cases = list(itertools.product(tissue.b1, tissue.t1, tissue.t2))
    signals = map_threads(
        lambda case: [spoiled_signal(protocol, c, case[1], case[2], tissue.diffusivity, case[0]) for c in (0, 1)], cases
    )
    b1, t1, _ = np.array(cases).T.reshape(3, len(tissue.b1), -1)
    pdw, t1w = np.array(signals).T.reshape(2, *b1.shape)
    r1, _ = dual_angle(pdw, t1w, protocol.flip_angles, protocol.repetition_times, b1, small_angle)
    if not (np.isfinite(r1) & (r1 > 0)).all():
        raise InputError("The simulated PDw and T1w signals give no T1. Check their flip angles and repetition times.")
    lines = [np.polyfit(1 / apparent, true, 1) for apparent, true in zip(np.asarray(r1), t1, strict=True)]
    slope, intercept = map(tuple, np.polyfit(tissue.b1, np.array(lines), 2).T.tolist())
    corrected = SpoilingCoefficients(intercept, slope).correct(r1, b1)
    before, after = (float(100 * np.sqrt(np.mean((1 / (rate * t1) - 1) ** 2))) for rate in (r1, corrected))
    return SpoilingCoefficients(intercept, slope, before, after)
