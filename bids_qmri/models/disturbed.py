"""The joint decay fit when motion has disturbed some contrasts.

Motion spoils late echoes most, so it acts like a false R2* of that contrast alone. The sound contrasts are fitted
together and each disturbed one by itself; the results are then mixed as far as each can be trusted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.models.decay import Decay, DecayErrors, decay_errors, fit_decay

# The error that motion leaves at TE = 0 cannot be seen in the decay. It is taken as this share of that at the mean TE.
UNSEEN_SHARE = 0.7


@dataclass(frozen=True)
class Disturbance:
    """Per voxel: the variance (1/s^2) that motion adds to a contrast's own R2*, that contrast's weight in the joint
    R2* over the weight of the sound ones, and the share of its own false decay that its TE = 0 signal follows."""

    variance: FloatArray
    weight: FloatArray
    own_share: FloatArray


def fit_disturbed(
    echoes: FloatArray,
    echo_times: Sequence[Sequence[float]],
    disturbances: Mapping[int, Disturbance],
    method: str = "wls1",
    least_noise_sd: FloatArray | None = None,
) -> tuple[Decay, DecayErrors]:
    """As `fit_decay` with `decay_errors`. `disturbances` are by contrast index, and must leave one sound."""
    signals = np.split(echoes, np.cumsum([len(times) for times in echo_times])[:-1])

    def fit(members: list[int]) -> tuple[Decay, DecayErrors]:
        part = np.concatenate([signals[index] for index in members])
        times = [echo_times[index] for index in members]
        decay = fit_decay(part, times, method)
        least = None if least_noise_sd is None else least_noise_sd[members]
        return decay, decay_errors(part, times, decay, method, least)

    sound = [index for index in range(len(signals)) if index not in disturbances]
    base, base_errors = fit(sound)
    own = {index: fit([index]) for index in disturbances}
    total = np.ones_like(base.r2star)
    r2star = base.r2star.copy()
    variance = base_errors.r2star_variance.copy()
    for index, (decay, errors) in own.items():
        weight = disturbances[index].weight * np.isfinite(decay.r2star)
        total += weight
        r2star += weight * np.nan_to_num(decay.r2star)
        variance += weight**2 * np.nan_to_num(errors.r2star_variance + disturbances[index].variance)
    r2star /= total

    s0, level, mean_time, residual = (np.empty((len(signals), len(r2star)), np.float32) for _ in range(4))
    s0[sound] = base.s0 * np.exp((r2star - base.r2star) * base_errors.mean_time)
    level[sound] = base_errors.level_variance
    mean_time[sound] = base_errors.mean_time
    residual[sound] = base_errors.residual_sd
    for index, (decay, errors) in own.items():
        share, added = disturbances[index].own_share, disturbances[index].variance
        time = errors.mean_time[0]
        mean_time[index] = (1 - share) * time
        s0[index] = decay.s0[0] * np.exp((r2star - decay.r2star) * mean_time[index])
        by_slope = share**2 * errors.r2star_variance + ((1 - share) ** 2 + UNSEEN_SHARE**2) * added
        level[index] = errors.level_variance[0] + time**2 * by_slope
        residual[index] = errors.residual_sd[0]
    return Decay(r2star, s0), DecayErrors(variance / total**2, level, np.zeros_like(level), mean_time, residual)
