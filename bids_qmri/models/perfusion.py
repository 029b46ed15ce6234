"""Blood flow from arterial spin labelling, and oxygen metabolism from calibrated BOLD.

Flow is in ml/100 g/min, times in seconds, and the blood-brain partition coefficient in ml/g.
"""

from dataclasses import dataclass

import numpy as np

from bids_qmri.arrays import FloatArray, Mask, Values

PER_100_G_MINUTE = 6000
PARTITION = 0.9


def _where(valid: Mask | bool, values: Values) -> FloatArray:
    return np.where(valid & np.isfinite(values), values, np.nan).astype(np.float32)


def steady_state_cbf(
    control: Values, label: Values, t1: Values, efficiency: float, partition: float = PARTITION
) -> FloatArray:
    """Flow under continuous labelling without a delay: (partition / T1) (Sc - Sl) / (Sl + (2 efficiency - 1) Sc)."""
    with np.errstate(all="ignore"):
        scale = np.asarray(label + (2 * efficiency - 1) * control)
        return _where((scale > 0) & (t1 > 0), PER_100_G_MINUTE * partition * (control - label) / (scale * t1))


def steady_state_share(t1: Values, duration: float | None, delay: float, repetition_time: float | None) -> Values:
    """(Sc - Sl) / Sc as a share of its steady state, for labelling of `duration` (None: unending) and a brief delay.

    The label builds up with the tissue's T1, as does the control after the readout of each `repetition_time`.
    """
    with np.errstate(all="ignore"):
        share = np.exp(-delay / t1)
        if duration:
            share = share * -np.expm1(-duration / t1)
        if duration and repetition_time:
            share = share / -np.expm1(-repetition_time / t1)
    return share


def single_delay_cbf(
    difference: Values,
    m0: Values,
    delay: Values,
    duration: Values,
    efficiency: float,
    blood_t1: float,
    pulsed: bool = False,
    partition: float = PARTITION,
) -> FloatArray:
    """Flow by the consensus model (Alsop et al. 2015, MRM 73:102), from control minus label and the tissue's M0.

    With `pulsed` labelling, `delay` is the inversion time and `duration` the length of the bolus that counts.
    """
    bolus = duration if pulsed else blood_t1 * -np.expm1(-duration / blood_t1)
    with np.errstate(all="ignore"):
        flow = PER_100_G_MINUTE * partition * difference * np.exp(delay / blood_t1) / (2 * efficiency * bolus * m0)
    return _where(m0 > 0, flow)


@dataclass(frozen=True)
class DavisModel:
    """BOLD / BOLD0 - 1 = M (1 - f^(alpha - beta) r^beta) for the ratios f of flow and r of CMRO2 to their baselines.

    Davis et al. 1998 (PNAS 95:1834). M is a fraction. Results are NaN where the model has no solution.
    """

    alpha: float = 0.38
    beta: float = 1.5

    def calibrate(self, bold_ratio: FloatArray, cbf_ratio: FloatArray) -> FloatArray:
        """M from hypercapnia, which must raise both signals and is taken to leave CMRO2 as it is."""
        with np.errstate(all="ignore"):
            m = (bold_ratio - 1) / (1 - cbf_ratio ** (self.alpha - self.beta))
        return _where((cbf_ratio > 1) & (m > 0), m)

    def cmro2_ratio(self, bold_ratio: FloatArray, cbf_ratio: FloatArray, m: Values) -> FloatArray:
        """CMRO2 during stimulation over that at rest."""
        with np.errstate(all="ignore"):
            left = 1 - (bold_ratio - 1) / m
            ratio = left ** (1 / self.beta) * cbf_ratio ** (1 - self.alpha / self.beta)
        return _where((m > 0) & (left > 0) & (cbf_ratio > 0), ratio)
