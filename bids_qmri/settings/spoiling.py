"""Settings of the simulation behind the correction for imperfect spoiling."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_qmri.settings.declare import option

_spoiling = partial(option, group="Spoiling")
_protocol = partial(option, group="Protocol")


@dataclass(frozen=True, kw_only=True)
class SpoilingSettings:
    """The spoiler, which is never guessed, and the tissue that is simulated."""

    spoiling_phase_increment: float | None = _spoiling(
        None, "RF spoiling increment, in place of SpoilingRFPhaseIncrement", metavar="DEG", limits=(-360, 360)
    )
    spoiling_gradient_amplitudes: tuple[float, ...] = _spoiling(
        (), "signed amplitude of each lobe in mT/m, in place of SpoilingGradientMoment", limits=(-2000, 2000)
    )
    spoiling_gradient_durations: tuple[float, ...] = _spoiling(
        (), "duration of each lobe, in place of SpoilingGradientDuration", metavar="MS", limits=(0.02, 500)
    )
    spoiling_t1_range: tuple[float, ...] = _spoiling(
        (500.0, 2000.0, 100.0), "first, last and step of the simulated T1", metavar="MS", limits=(10, 1e4), lengths=(3,)
    )
    spoiling_t2_range: tuple[float, ...] = _spoiling(
        (70.0,), "the simulated T2, or its first, last and step", metavar="MS", limits=(1, 3000), lengths=(1, 3)
    )
    spoiling_b1_range: tuple[float, ...] = _spoiling(
        (70.0, 130.0, 5.0),
        "first, last and step of the simulated transmit field",
        metavar="PERCENT",
        limits=(1, 300),
        lengths=(3,),
    )
    spoiling_diffusivity: float = _spoiling(0.8, "simulated diffusion coefficient in um^2/ms", limits=(0, 5))


@dataclass(frozen=True, kw_only=True)
class SpoilingCommandSettings(SpoilingSettings):
    """What `bids_qmri spoiling` needs besides, having no dataset."""

    sidecars: tuple[Path, ...] = _protocol((), "JSON sidecars of a PDw and a T1w echo", lengths=(2,))
    flip_angles: tuple[float, ...] = _protocol((), "of PDw and T1w", metavar="DEG", limits=(0.5, 120), lengths=(2,))
    repetition_times: tuple[float, ...] = _protocol(
        (), "of PDw and T1w, or one for both", metavar="MS", limits=(1, 1000), lengths=(1, 2)
    )
    small_angle: bool = _protocol(False, "derive the correction for the small-angle formula of R1")
