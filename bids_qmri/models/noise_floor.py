"""The floor that noise puts under a magnitude image.

N channels combined by their sum of squares, each with noise of SD sigma in its real and its imaginary part, give a
non-central chi magnitude M with E[M^2] = S^2 + 2 N sigma^2. One channel gives the Rician case.
"""

import functools

import numpy as np
from scipy import special

from bids_qmri.arrays import FloatArray, Mask, Values
from bids_qmri.models.relaxometry import RelaxationFit, fit_known_samples, fit_t2

TABLE_END = 6.0  # signal over the floor, beyond which the mean magnitude follows its asymptote
T2_ROUNDS = 6


def as_one_channel(magnitudes: FloatArray, variance: Values, channels: float) -> FloatArray:
    """Magnitudes without the floor of all channels but one, so that their logarithm is as unbiased as a Rician one.

    The extra channels add 2 (N - 1) sigma^2 to M^2, and also scatter, which lowers the logarithm by
    (N - 1) sigma^4 / S^4. The square root below makes up for that, and keeps the result positive.
    """
    excess = np.float32(2 * (channels - 1))
    ratio = magnitudes * magnitudes / variance - excess
    return np.sqrt((ratio + np.sqrt(ratio * ratio + 4 * excess)) * (variance / 2))


@functools.lru_cache(maxsize=4)
def _lift_table(channels: float) -> tuple[FloatArray, FloatArray]:
    """Signals in units of sigma, and by how much the mean magnitude exceeds each.

    M^2 is a Poisson mixture of central chi-squares, whose square roots have known means.
    """
    signals = np.linspace(0, TABLE_END * np.sqrt(2 * channels), 200)
    rate = np.maximum(signals[:, None] ** 2 / 2, 1e-12)
    terms = np.arange(int(rate.max() + 8 * np.sqrt(rate.max()) + 20))
    weights = np.exp(terms * np.log(rate) - rate - special.gammaln(terms + 1))
    means = np.sqrt(2) * np.exp(special.gammaln(channels + terms + 0.5) - special.gammaln(channels + terms))
    return signals, weights @ means - signals


def mean_magnitude(signal: FloatArray, variance: Values, channels: float) -> FloatArray:
    """The forward model: the expected magnitude of a signal."""
    sigma = np.sqrt(variance)
    signals, lifts = _lift_table(channels)
    ratio = abs(signal) / sigma
    far = np.sqrt(ratio * ratio + np.float32(2 * channels - 1))
    return sigma * np.where(ratio < signals[-1], ratio + np.interp(ratio, signals, lifts).astype(np.float32), far)


def fit_t2_above_floor(signal: FloatArray, echo_times: FloatArray, variance: Values, channels: float) -> RelaxationFit:
    """T2 from magnitudes (..., echoes) whose expected value is that of A exp(-TE/T2) above the noise floor.

    Each round takes off what the floor adds to the last round's curve. NaN echoes are left out.
    """
    noise = np.asarray(variance, np.float32)[..., None]
    times = np.asarray(echo_times, np.float32)

    def fit(values: FloatArray, used: Mask) -> RelaxationFit:
        return fit_t2(values, echo_times[used])

    above = signal * signal - np.float32(2 * channels - 1) * noise
    result = fit_known_samples(fit, np.sqrt(np.maximum(above, 0)))
    for _ in range(T2_ROUNDS):
        with np.errstate(all="ignore"):
            curve = np.nan_to_num(result.amplitude[..., None] * np.exp(-times / result.value[..., None]))
        result = fit_known_samples(fit, signal - (mean_magnitude(curve, noise, channels) - abs(curve)))
    return result
