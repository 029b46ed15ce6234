"""From the echoes of a multi-parameter protocol to every map that it allows, with standard errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_qmri.models.decay import decay_errors, fit_decay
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
    correct_r1: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    b1_only_for: tuple[str, ...] = ("R1map", "M0map", "MTsat")


def solve_maps(s0: np.ndarray, protocol: Sequence[Weighting], b1: Values, options: FitOptions) -> dict[str, np.ndarray]:
    """R1map, M0map, MTsat and MTRmap, as far as possible, from one signal per contrast. MTw comes last."""
    wanted, maps = possible_maps(protocol), {}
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
    return maps


def fit_voxels(
    echoes: np.ndarray,
    protocol: Sequence[Weighting],
    b1: Values,
    options: FitOptions,
    with_errors: bool = True,
    least_noise_sd: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Fit a chunk of echoes (echoes, voxels).

    Keys are map suffixes, `S0 <contrast>`, `error <map>`, `residual <contrast>`.
    """
    times = [contrast.echo_times for contrast in protocol]
    with np.errstate(all="ignore"):
        decay = fit_decay(echoes, times, options.r2star_fit) if has_decay(protocol) else None
        s0 = decay.s0 if decay else np.where(echoes > 0, echoes, np.float32(np.nan))
        maps = solve_maps(s0, protocol, b1, options)
        results = maps | {f"S0 {contrast.name}": signal for contrast, signal in zip(protocol, s0, strict=True)}
        if decay:
            results["R2starmap"] = decay.r2star
        if decay and with_errors and has_errors(protocol):
            errors = decay_errors(echoes, times, decay, options.r2star_fit, least_noise_sd)
            results["error R2starmap"] = np.sqrt(errors.r2star_variance)
            results |= {f"residual {c.name}": sd for c, sd in zip(protocol, errors.residual_sd, strict=True)}
            steps = 1 + DERIVATIVE_STEP * np.eye(len(s0), dtype=np.float32)
            nudged = [solve_maps(s0 * step[:, None], protocol, b1, options) for step in steps]
            for name, values in maps.items():
                slopes = np.stack([each[name] - values for each in nudged]) / DERIVATIVE_STEP
                results[f"error {name}"] = errors.standard_error(slopes)
    for values in results.values():
        if (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
    return results


def collect_chunks(
    fit_chunk: Callable[[int, int], dict[str, np.ndarray]], length: int, size: int
) -> dict[str, np.ndarray]:
    """Run `fit_chunk(start, stop)` in threads and join its arrays along their first axis."""
    results = {name: np.empty((length, *part.shape[1:]), np.float32) for name, part in fit_chunk(0, 1).items()}

    def store(start: int, stop: int) -> None:
        for name, part in fit_chunk(start, stop).items():
            results[name][start:stop] = part

    map_chunks(store, length, size)
    return results


def fit_maps(
    echoes: np.ndarray,
    protocol: Sequence[Weighting],
    b1: np.ndarray | None = None,
    options: FitOptions | None = None,
    with_errors: bool = True,
) -> dict[str, np.ndarray]:
    """Fit registered echoes of shape (echoes, ...), in threads. The keys are those of `fit_voxels`."""
    flat = np.asarray(echoes, np.float32).reshape(len(echoes), -1)
    field = None if b1 is None else np.broadcast_to(np.asarray(b1, np.float32), echoes.shape[1:]).reshape(-1)

    def fit_chunk(start: int, stop: int) -> dict[str, np.ndarray]:
        local_b1 = 1.0 if field is None else field[start:stop]
        return fit_voxels(flat[:, start:stop], protocol, local_b1, options or FitOptions(), with_errors)

    results = collect_chunks(fit_chunk, flat.shape[1], VOXELS_PER_CHUNK)
    return {name: values.reshape(echoes.shape[1:]) for name, values in results.items()}
