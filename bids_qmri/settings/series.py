"""Settings of the commands for relaxometry, perfusion and time series on plain files."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_qmri.settings.declare import option
from bids_qmri.settings.noise import noise_floor_option

_input = partial(option, group="Raw files and flat stacks")
_volumes = partial(option, None, metavar="VOLUMES")
_seconds = partial(option, metavar="SECONDS")


@dataclass(frozen=True, kw_only=True)
class InputSettings:
    slices: int | None = _input(None, "the input is a flat stack with so many slices per volume", limits=(1, 1e5))
    stack_order: str | None = _input(
        None, "time: one volume after another; slice: one slice's time course after another", choices=("time", "slice")
    )
    raw_width: int | None = _input(None, "width of the square images, if a raw file holds several", limits=(2, 4096))
    raw_byte_order: str = _input("big", "of raw files", choices=("big", "little"))
    raw_voxel_size: tuple[float, ...] = _input(
        (1.0, 1.0, 1.0), "of raw files", metavar="MM", limits=(1e-3, 1e3), lengths=(3,)
    )


@dataclass(frozen=True, kw_only=True)
class MaskedSettings(InputSettings):
    mask: Path | None = option(None, "compute only where this image is above 0")


@dataclass(frozen=True, kw_only=True)
class FileSettings(InputSettings):
    overwrite: bool = option(False, "replace the output if it exists")


@dataclass(frozen=True, kw_only=True)
class FitSettings(MaskedSettings):
    clip: tuple[float, ...] = option((), "limit the map to [MIN] MAX, in its unit", lengths=(1, 2), limits=(0, 1e6))


@dataclass(frozen=True, kw_only=True)
class T1Settings(FitSettings):
    inversion_times: tuple[float, ...] = _seconds((), "one per image, for inversion recovery", limits=(0, 30))
    repetition_times: tuple[float, ...] = _seconds((), "one per image, or one for all", limits=(1e-3, 60))
    signed: bool = option(False, "the inversion recovery images are signed, not magnitudes")


@dataclass(frozen=True, kw_only=True)
class T2Settings(FitSettings):
    echo_times: tuple[float, ...] = _seconds((), "one per image", limits=(0, 5))
    offset: bool = option(False, "fit a constant as well, which then stands in for the noise floor")
    noise_floor: str = noise_floor_option()
    drop_first_echo: bool = option(False, "leave out the shortest echo, which lacks the stimulated echoes")


@dataclass(frozen=True, kw_only=True)
class DiffusionSettings(FitSettings):
    b_values: tuple[float, ...] = option((), "one per image in s/mm^2, in place of the .bval file", limits=(0, 1e5))


@dataclass(frozen=True, kw_only=True)
class FlowSettings(MaskedSettings):
    efficiency: float | None = option(None, "labelling efficiency, in place of LabelingEfficiency", limits=(0.1, 1))
    partition: float = option(0.9, "blood-brain partition coefficient in ml/g", limits=(0.1, 2))


@dataclass(frozen=True, kw_only=True)
class PairSettings(FlowSettings):
    first: str | None = option(
        None, "the first image of each pair, if no aslcontext says", choices=("label", "control")
    )


@dataclass(frozen=True, kw_only=True)
class DelaySettings(FlowSettings):
    m0: Path | None = option(None, "the M0 image, in place of the one that M0Type names")
    m0_scale: float = option(
        1.0, "multiply M0 by this, if the scanner stores it on another scale than the series", limits=(1e-6, 1e6)
    )
    blood_t1: float | None = _seconds(None, "T1 of arterial blood; known at 1.5 and 3 T", limits=(0.3, 5))


@dataclass(frozen=True, kw_only=True)
class SplitSettings(DelaySettings, PairSettings):
    t1: float | None = _seconds(None, "tissue T1", limits=(0.05, 10))
    t1_map: Path | None = option(None, "tissue T1 in seconds, on the grid of the series")


@dataclass(frozen=True, kw_only=True)
class AslSettings(DelaySettings):
    tissue_t1: float | None = _seconds(None, "for the recovery of M0; known at 1.5 and 3 T", limits=(0.05, 10))


@dataclass(frozen=True, kw_only=True)
class DavisSettings(MaskedSettings):
    alpha: float = option(0.38, "exponent from blood flow to blood volume", limits=(0.01, 0.79))
    beta: float = option(1.5, "exponent from deoxyhaemoglobin to R2*", limits=(0.8, 2))


@dataclass(frozen=True, kw_only=True)
class ChangeSettings(MaskedSettings):
    baseline: str | None = _volumes("the baseline, such as 1-20,41-60")
    stimulation: str | None = _volumes("the period of stimulation")


@dataclass(frozen=True, kw_only=True)
class Cmro2Settings(DavisSettings, PairSettings, ChangeSettings):
    calibration_baseline: str | None = _volumes("the baseline of the calibration run")
    hypercapnia: str | None = _volumes("the period of hypercapnia in the calibration run")


@dataclass(frozen=True, kw_only=True)
class BoxcarSettings(MaskedSettings):
    stimulation: str | None = _volumes("the blocks of stimulation, such as 21-40,61-80")
    rise: float = option(0.0, "volumes on the way up at the start of a block", limits=(0, 1e4))
    fall: float = option(0.0, "volumes on the way down after a block", limits=(0, 1e4))
    max_shift: float = option(10.0, "largest shift, of the series' length", metavar="PERCENT", limits=(0, 10))
    polort: int = option(0, "order of the polynomial drift", limits=(0, 20))
    p_threshold: float | None = option(None, "also write the change where p is below this", limits=(0, 1))


@dataclass(frozen=True, kw_only=True)
class PictureSettings(InputSettings):
    colors: tuple[str, ...] = option(
        ("0.66", "yellow", "cyan", "0.33", "orange", "dodgerblue", "0.05", "red", "blue"),
        "levels, each a share of the largest value, its positive and its negative colour; FD2's lists work too",
        metavar="WORD",
        aliases=("--fim-colors", "--fim_colors"),
    )
    checkerboard: bool = option(False, "colour every other pixel only, so that the anatomy shows through")


@dataclass(frozen=True, kw_only=True)
class TimedSettings(MaskedSettings):
    repetition_time: float | None = _seconds(None, "per volume, in place of the sidecar's", limits=(0.01, 100))
    voxel: tuple[int, ...] = option((), "a voxel, counted from 0; repeat it for several", metavar="I J K")


@dataclass(frozen=True, kw_only=True)
class CorrelateSettings(TimedSettings, PictureSettings):
    reference: Path | None = option(None, "one number per volume; above 33333 means ignore this volume")
    seed_mask: Path | None = option(None, "the reference is the mean of this region, and of any --voxel")
    events: Path | None = option(None, "a table with onset and duration in seconds")
    trial_type: tuple[str, ...] = option((), "use only these events")
    response: str = option("spm", "response to the events", choices=("spm", "glover", "none"))
    polort: int = option(0, "remove polynomials up to this order; -1 keeps even the mean", limits=(-1, 20))
    ort: tuple[Path, ...] = option((), "series to remove, one per column")
    smooth_reference: bool = option(False, "pass the reference through a median of 3")
    threshold: float = option(0.5, "least absolute correlation that the picture shows", limits=(0, 1))
    skip: int = option(0, "ignore so many volumes at the start", limits=(0, 1e6))
    recursive: bool = option(False, "update the maps volume by volume")
    background: Path | None = option(None, "anatomy for the picture, in place of the mean image")


@dataclass(frozen=True, kw_only=True)
class VolumeSettings(FileSettings):
    volumes: str | None = _volumes("such as 3-5,9, counted from 1")


@dataclass(frozen=True, kw_only=True)
class DifferenceSettings(VolumeSettings):
    baseline: str | None = _volumes("the volumes whose mean is subtracted")


@dataclass(frozen=True, kw_only=True)
class OverlaySettings(PictureSettings, FileSettings):
    threshold: float = option(0.0, "hide absolute values up to this", limits=(0, 1e30))
    colormap: str | None = option(None, "a matplotlib colour map, in place of the levels")
    window: tuple[float, ...] = option((), "lowest and highest value of the colour map", lengths=(2,))
    background_window: tuple[float, ...] = option((), "the values shown as black and white", lengths=(2,))
    opacity: float = option(1.0, "of the colours", limits=(0, 1))


@dataclass(frozen=True, kw_only=True)
class TransformSettings(FileSettings):
    transform: Path | None = option(None, "text: a 4x4 matrix in world mm, or a 3x3 matrix in voxels for each slice")
    target: Path | None = option(None, "an image whose grid the result takes")
    interpolation: str = option("linear", "between voxels", choices=("nearest", "linear", "cubic"))


@dataclass(frozen=True, kw_only=True)
class ConvertSettings(FileSettings):
    data_type: str | None = option(
        None, "of a STIMULATE output", choices=("BYTE", "WORD", "UWORD", "LWORD", "REAL", "LREAL", "COMPLEX")
    )
    byte_order: str = option("big", "of a STIMULATE output", choices=("big", "little"))
    flatten: str | None = option(None, "write a flat stack in this order", choices=("time", "slice"))
