"""Two gradient-echo blocks after one preparation: MP2RAGE (Marques et al. 2010), SA2RAGE (Eggenschwiler et al. 2012).

Both are fitted through the angle `arctan(first / second)` of their signed signals, in which the proton density, the
receive field and T2* cancel. Unlike the uniform image, which is half the sine of twice that angle, it does not fold
back where the first signal outgrows the second.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bids_qmri.arrays import FloatArray, Values
from bids_qmri.parallel import kernel

ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 1441)
CURVE_POINTS = 600
FITTED_R1 = (0.1, 20.0)  # 1/s
TISSUE_R1 = (0.2, 10.0)  # a second solution in this range makes a signal ambiguous
TYPICAL_R1 = 0.8  # lies on the branch that is fitted
FITTED_B1 = (0.1, 2.5)  # shares of the nominal field
LIKELY_B1 = (0.2, 1.8)
SA2RAGE_R1 = (0.1, 5.0)
TABLE_ROWS = 241
SATURATION_ANGLE = np.pi / 2  # SA2RAGE's nominal one


@dataclass(frozen=True)
class Block:
    """A train of pulses, `before` and `after` the centre of k-space, which comes `delay` after the preparation.

    Times are in seconds, and the angle in radians.
    """

    delay: float
    flip_angle: float
    repetition_time: float
    before: float
    after: float

    @property
    def start(self) -> float:
        return self.delay - self.before * self.repetition_time

    @property
    def end(self) -> float:
        return self.delay + self.after * self.repetition_time


@dataclass(frozen=True)
class TwoBlocks:
    """A sequence whose preparation recurs every `cycle` seconds."""

    cycle: float
    first: Block
    second: Block

    @property
    def blocks(self) -> tuple[Block, Block]:
        return self.first, self.second

    def _evolution(self, r1: Values, b1: Values, until: float) -> tuple[Values, Values]:
        """Mz at a time of the cycle is `kept` times Mz just after the preparation, plus `gained`."""
        kept: Values = 1.0
        gained: Values = 0.0
        now = 0.0
        for block in self.blocks:
            start, end = min(block.start, until), min(block.end, until)
            relaxed = np.exp(-r1 * (start - now))
            e1 = np.exp(-r1 * block.repetition_time)
            per_pulse = e1 * np.cos(b1 * block.flip_angle)
            pulsed = per_pulse ** ((end - start) / block.repetition_time)
            kept = kept * relaxed * pulsed
            gained = (1 - (1 - gained) * relaxed) * pulsed + (1 - e1) * (1 - pulsed) / (1 - per_pulse)
            now = end
        relaxed = np.exp(-r1 * (until - now))
        return kept * relaxed, 1 - (1 - gained) * relaxed

    def magnetisation(self, r1: Values, b1: Values, prepared: Values, time: float) -> Values:
        """The steady state's Mz over M0 at a time of the cycle. The preparation multiplies Mz by `prepared`."""
        kept, gained = self._evolution(r1, b1, self.cycle)
        initial = prepared * gained / (1 - prepared * kept)
        kept, gained = self._evolution(r1, b1, time)
        return kept * initial + gained

    def signals(self, r1: Values, b1: Values, prepared: Values) -> tuple[Values, Values]:
        """The forward model: both signed signals over M0, at TE = 0."""
        first, second = (
            self.magnetisation(r1, b1, prepared, block.delay) * np.sin(b1 * block.flip_angle) for block in self.blocks
        )
        return first, second


def mp2rage_angle(sequence: TwoBlocks, r1: Values, b1: Values, efficiency: float) -> FloatArray:
    """The signals' angle after an adiabatic inversion, whose efficiency does not depend on the field."""
    first, second = sequence.signals(r1, b1, -efficiency)
    return np.arctan(first / second)


def sa2rage_angle(sequence: TwoBlocks, r1: Values, b1: Values) -> FloatArray:
    """The signals' angle after a saturation pulse, which turns Mz negative above the nominal field."""
    first, second = sequence.signals(r1, b1, np.cos(b1 * SATURATION_ANGLE))
    return np.arctan(first / second)


def angle_of_uniform(uniform: FloatArray, first_is_larger: np.ndarray) -> FloatArray:
    """The angle from a uniform image (-0.5 to 0.5), which has two solutions; the magnitudes choose."""
    inner = np.arcsin(np.clip(2 * uniform, -1, 1)) / 2
    return np.where(first_is_larger, np.copysign(np.float32(np.pi / 2), inner) - inner, inner)


def denoised_uniform(uniform: FloatArray, power: FloatArray, level: float) -> FloatArray:
    """O'Brien et al. 2014: -0.5 where `power`, the sum of both squared magnitudes, is small beside `level` squared."""
    return (uniform * power - level**2) / (power + 2 * level**2)


@kernel
def _look_up(table: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Bilinear interpolation of (rows, columns, channels) at fractional indices; NaN beyond the table."""
    for v in range(len(rows)):
        x, y = rows[v], columns[v]
        if not (0 <= x <= table.shape[0] - 1 and 0 <= y <= table.shape[1] - 1):
            out[:, v] = np.nan
            continue
        i, j = min(int(x), table.shape[0] - 2), min(int(y), table.shape[1] - 2)
        x, y = x - i, y - j
        for c in range(table.shape[2]):
            near = table[i, j, c] * (1 - y) + table[i, j + 1, c] * y
            far = table[i + 1, j, c] * (1 - y) + table[i + 1, j + 1, c] * y
            out[c, v] = near * (1 - x) + far * x


@dataclass(frozen=True)
class Solution:
    """`value` is NaN where no value gives the angle, or two do. `slope` is the size of its derivative by the angle.

    `nearest` is the closest value that the model reaches. It is no measurement, and serves to tell tissues apart.
    """

    value: FloatArray
    slope: FloatArray
    nearest: FloatArray


def _inverted(unknown: FloatArray, angles: FloatArray, typical: float, likely: tuple[float, float]) -> FloatArray:
    """One curve's `Solution` at `ANGLES`, as (angles, 3), from its monotonic branch that holds the `typical` value."""
    steps = np.diff(angles)
    direction = np.where(abs(steps) > np.pi / 2, 0, np.sign(steps))  # it jumps where the second signal changes sign
    branch = np.cumsum(np.r_[0, np.diff(direction) != 0])
    fitted = branch == branch[np.searchsorted(unknown, typical)]
    points = np.flatnonzero(np.r_[fitted, False] | np.r_[False, fitted])
    slopes = abs(np.gradient(unknown[points], angles[points]))
    order = np.argsort(angles[points])
    nearest, slope = (np.interp(ANGLES, angles[points][order], each[order]) for each in (unknown[points], slopes))

    solved = (angles[points].min() <= ANGLES) & (angles[points].max() >= ANGLES)
    rivals = ~fitted & (direction != 0) & (unknown[1:] > likely[0]) & (unknown[:-1] < likely[1])
    for rival in np.unique(branch[rivals]):
        reached = angles[1:][rivals & (branch == rival)]
        solved &= (reached.min() > ANGLES) | (reached.max() < ANGLES)
    return np.stack([np.where(solved, nearest, np.nan), np.where(solved, slope, np.nan), nearest], -1)


@dataclass(frozen=True)
class Lookup:
    """One unknown by the signals' angle, for values of a known parameter that lie evenly over `known_range`."""

    table: FloatArray
    known_range: tuple[float, float]

    def solve(self, angle: FloatArray, known: Values) -> Solution:
        low, high = self.known_range
        rows = (np.asarray(known, np.float32) - low) * ((len(self.table) - 1) / (high - low))
        columns = (np.asarray(angle, np.float32) + np.pi / 2) * ((len(ANGLES) - 1) / np.pi)
        out = np.empty((self.table.shape[2], columns.size), np.float32)
        _look_up(self.table, np.broadcast_to(rows, columns.shape).flatten(), columns.flatten(), out)
        return Solution(*out.reshape(-1, *columns.shape))


@lru_cache(4)
def r1_lookup(sequence: TwoBlocks, efficiency: float) -> Lookup:
    """MP2RAGE's R1 in 1/s, for a known transmit field (Marques and Gruetter 2013)."""
    r1 = np.geomspace(*FITTED_R1, CURVE_POINTS)
    curves = mp2rage_angle(sequence, r1, np.linspace(*FITTED_B1, TABLE_ROWS)[:, None], efficiency)
    return Lookup(np.array([_inverted(r1, curve, TYPICAL_R1, TISSUE_R1) for curve in curves], np.float32), FITTED_B1)


@lru_cache(4)
def b1_lookup(sequence: TwoBlocks) -> Lookup:
    """SA2RAGE's transmit field as a share of nominal, for a known R1."""
    b1 = np.linspace(*FITTED_B1, CURVE_POINTS)
    curves = sa2rage_angle(sequence, np.linspace(*SA2RAGE_R1, TABLE_ROWS)[:, None], b1)
    return Lookup(np.array([_inverted(b1, curve, 1.0, LIKELY_B1) for curve in curves], np.float32), SA2RAGE_R1)
