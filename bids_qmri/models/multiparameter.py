"""From the echoes of a multi-parameter protocol to every map that it allows, with standard errors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bids_qmri.arrays import FloatArray
from bids_qmri.models.decay import Decay, DecayErrors, decay_errors, fit_decay
from bids_qmri.models.disturbed import Disturbance, fit_disturbed
from bids_qmri.models.fitted import FittedMaps
from bids_qmri.models.flash import MTModel, Values, mt_ratio, variable_angle
from bids_qmri.parallel import map_chunks

VOXELS_PER_CHUNK = 1 << 16
DERIVATIVE_STEP = 1e-3  # relative change of a signal


@dataclass(frozen=True)
class Weighting:
    """One contrast of a protocol, in radians and seconds. What the sidecars do not give is None or empty."""

    name: str
    flip_angle: float | None
    repetition_time: float | None
    echo_times: tuple[float, ...] = ()
    mt_pulse: bool = False

    @property
    def echo_count(self) -> int:
        return max(len(self.echo_times), 1)

    def same_excitation(self, other: "Weighting") -> bool:
        """Whether flip angle and TR agree to 0.1 %, as far as both are known."""
        pairs = (self.flip_angle, other.flip_angle), (self.repetition_time, other.repetition_time)
        return all(a is None or b is None or math.isclose(a, b, rel_tol=1e-3) for a, b in pairs)


def has_decay(protocol: Sequence[Weighting]) -> bool:
    """Whether R2* can be fitted."""
    return any(contrast.echo_count > 1 for contrast in protocol)


def has_errors(protocol: Sequence[Weighting]) -> bool:
    """Whether the decay fit leaves residuals from which to estimate the noise."""
    return sum(contrast.echo_count - 1 for contrast in protocol) > 1


def absent_maps(protocol: Sequence[Weighting]) -> dict[str, str]:
    """The maps that a protocol cannot give, each with the reason."""
    plain = [contrast for contrast in protocol if not contrast.mt_pulse]
    saturated = [contrast for contrast in protocol if contrast.mt_pulse]
    absent = {}
    if not has_decay(protocol):
        absent["R2starmap"] = "each contrast has a single echo"
    if len(plain) < 2:
        absent |= dict.fromkeys(("R1map", "M0map", "MTsat"), "it needs two flip angles or TRs without an MT pulse")
    if not saturated:
        absent |= dict.fromkeys(("MTsat", "MTRmap"), "there is no MT-weighted contrast")
    elif not any(contrast.same_excitation(saturated[0]) for contrast in plain):
        absent["MTRmap"] = "no MT-off contrast has the flip angle and TR of the MT-on one"
    return absent


def possible_maps(protocol: Sequence[Weighting]) -> list[str]:
    """BIDS suffixes of the maps that a protocol gives."""
    return [name for name in ("R1map", "R2starmap", "M0map", "MTsat", "MTRmap") if name not in absent_maps(protocol)]


@dataclass(frozen=True)
class FitOptions:
    """`correct_r1(r1, b1)` is the correction for imperfect spoiling. `b1_only_for` limits the maps that use `b1`."""

    r2star_fit: str = "wls1"
    small_angle: bool = False
    mt_model: MTModel = field(default_factory=MTModel)
    correct_r1: Callable[[Values, Values], Values] | None = None
    b1_only_for: tuple[str, ...] = ("R1map", "M0map", "MTsat")


def solve_maps(s0: np.ndarray, protocol: Sequence[Weighting], b1: Values, options: FitOptions) -> dict[str, np.ndarray]:
    """R1map, M0map, MTsat and MTRmap, as far as possible, from one signal per contrast. MTw comes last."""
    wanted = possible_maps(protocol)
    maps: dict[str, Values] = {}
    angles = [contrast.flip_angle or math.nan for contrast in protocol]
    times = [contrast.repetition_time or math.nan for contrast in protocol]
    plain = sum(not contrast.mt_pulse for contrast in protocol)
    if "R1map" in wanted:
        inputs = list(s0[:plain]), angles[:plain], times[:plain]
        maps["R1map"], maps["M0map"] = variable_angle(*inputs, b1, options.small_angle)
        if "M0map" not in options.b1_only_for:
            maps["M0map"] = variable_angle(*inputs, 1.0, options.small_angle)[1]
        if options.correct_r1:
            maps["R1map"] = options.correct_r1(maps["R1map"], b1)
    if "MTsat" in wanted:
        mt_b1 = b1 if "MTsat" in options.b1_only_for else 1.0
        maps["MTsat"] = options.mt_model.mtsat(list(s0), angles, times, mt_b1, options.small_angle)
    if "MTRmap" in wanted:
        partner = next(index for index in range(plain) if protocol[index].same_excitation(protocol[-1]))
        maps["MTRmap"] = mt_ratio(s0[partner], s0[-1])
    return {name: np.asarray(values) for name, values in maps.items()}


def _standard_errors(
    maps: dict[str, FloatArray], decay: Decay, errors: DecayErrors, solve: Callable[[FloatArray], dict[str, FloatArray]]
) -> dict[str, FloatArray]:
    """The errors of the TE = 0 signals, propagated through the maps' derivatives by them."""
    steps = 1 + DERIVATIVE_STEP * np.eye(len(decay.s0), dtype=np.float32)
    nudged = solve(decay.s0[:, None] * steps[:, :, None])  # each signal in turn, along the maps' first axis
    return {name: errors.standard_error((nudged[name] - values) / DERIVATIVE_STEP) for name, values in maps.items()}


def fit_voxels(
    echoes: FloatArray,
    protocol: Sequence[Weighting],
    b1: Values,
    options: FitOptions,
    with_errors: bool = True,
    least_noise_sd: FloatArray | None = None,
    disturbances: Mapping[int, Disturbance] | None = None,
) -> FittedMaps[FloatArray]:
    """Fit a chunk of echoes (echoes, voxels). `disturbances` weigh down contrasts, by their index."""
    times = [contrast.echo_times for contrast in protocol]
    names = [contrast.name for contrast in protocol]
    solve = partial(solve_maps, protocol=protocol, b1=b1, options=options)
    errors, residuals = {}, {}
    with np.errstate(all="ignore"):
        decay, sampling = None, None
        if disturbances:
            decay, sampling = fit_disturbed(echoes, times, disturbances, options.r2star_fit, least_noise_sd)
        elif has_decay(protocol):
            decay = fit_decay(echoes, times, options.r2star_fit)
        s0 = decay.s0 if decay else np.where(echoes > 0, echoes, np.float32(np.nan))
        maps = solve(s0)
        if decay and with_errors and has_errors(protocol):
            sampling = sampling or decay_errors(echoes, times, decay, options.r2star_fit, least_noise_sd)
            errors = {"R2starmap": np.sqrt(sampling.r2star_variance)} | _standard_errors(maps, decay, sampling, solve)
            residuals = dict(zip(names, sampling.residual_sd, strict=True))
    if decay:
        maps["R2starmap"] = decay.r2star
    fitted = FittedMaps(maps, errors, dict(zip(names, s0, strict=True)), residuals)
    for values in fitted.values():
        if (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
    return fitted


def collect_chunks(
    fit_chunk: Callable[[int, int], dict[str, FloatArray]], length: int, size: int
) -> FittedMaps[FloatArray]:
    """Run `fit_chunk(start, stop)` in threads and join its arrays along their first axis."""
    first = fit_chunk(0, 1)
    shapes = first if isinstance(first, FittedMaps) else FittedMaps(first, {}, {}, {})
    results = shapes.apply(lambda part: np.empty((length, *part.shape[1:]), np.float32))

    def store(start: int, stop: int) -> None:
        for name, part in fit_chunk(start, stop).items():
            results[name][start:stop] = part

    map_chunks(store, length, size)
    return results


def fit_maps(
    echoes: FloatArray,
    protocol: Sequence[Weighting],
    b1: FloatArray | None = None,
    options: FitOptions | None = None,
    with_errors: bool = True,
) -> FittedMaps[FloatArray]:
    """Fit registered echoes of shape (echoes, ...), in threads."""
    flat = np.asarray(echoes, np.float32).reshape(len(echoes), -1)
    field = None if b1 is None else np.broadcast_to(np.asarray(b1, np.float32), echoes.shape[1:]).reshape(-1)

    def fit_chunk(start: int, stop: int) -> FittedMaps[FloatArray]:
        local_b1 = 1.0 if field is None else field[start:stop]
        return fit_voxels(flat[:, start:stop], protocol, local_b1, options or FitOptions(), with_errors)

    fitted = collect_chunks(fit_chunk, flat.shape[1], VOXELS_PER_CHUNK)
    return fitted.apply(lambda values: values.reshape(echoes.shape[1:]))
