"""Small jobs on a series: selecting, averaging, plotting, moving and converting it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.imaging.formats import read_series
from bids_qmri.imaging.resample import Order
from bids_qmri.imaging.stimulate import SUFFIXES
from bids_qmri.report import overlay
from bids_qmri.settings.series import (
    ConvertSettings,
    DifferenceSettings,
    OverlaySettings,
    TimedSettings,
    TransformSettings,
    VolumeSettings,
)
from bids_qmri.timeseries.transform import transform_series
from bids_qmri.timeseries.volumes import period_mean, time_course
from bids_qmri.tools.files import Outputs, period, read_mask, read_single, repetition_time, voxel_region
from bids_qmri.tools.transforms import read_transform

AS_INPUT = "as the input"
ORDERS: dict[str, Order] = {"nearest": 0, "linear": 1, "cubic": 3}


def drop_volumes(paths: Sequence[Path], out: Path, settings: VolumeSettings) -> None:
    """The series without some of its volumes."""
    series = read_series(paths, settings, exact=True)
    kept = ~period(settings.volumes, series.data, "--volumes")
    if not kept.any():
        raise InputError("--volumes names every volume, so nothing would be left.")
    outputs = Outputs(paths, settings, "Volumes dropped")
    outputs.image(series.with_data(series.data[..., kept]), out, AS_INPUT, repetition_time(paths))


def average_volumes(paths: Sequence[Path], out: Path, settings: VolumeSettings) -> None:
    """The mean of some volumes, or of all."""
    series = read_series(paths, settings)
    mean = period_mean(series.data, period(settings.volumes or "1-", series.data, "--volumes")).astype(np.float32)
    Outputs(paths, settings, "Mean of volumes").image(series.with_data(mean), out, AS_INPUT)


def subtract_baseline(paths: Sequence[Path], out: Path, settings: DifferenceSettings) -> None:
    """Each volume, or the mean of some, minus the mean of the baseline."""
    series = read_series(paths, settings)
    baseline = period_mean(series.data, period(settings.baseline, series.data, "--baseline"))
    if settings.volumes:
        values, seconds = period_mean(series.data, period(settings.volumes, series.data, "--volumes")) - baseline, None
    else:
        values, seconds = series.data - baseline[..., None].astype(np.float32), repetition_time(paths)
    outputs = Outputs(paths, settings, "Difference from the mean of the baseline")
    outputs.image(series.with_data(values.astype(np.float32, copy=False)), out, AS_INPUT, seconds)


def plot_time_course(paths: Sequence[Path], folder: Path, settings: TimedSettings) -> None:
    """A region's mean over time, as a table and a plot."""
    if not settings.mask and not settings.voxel:
        raise InputError("Name the region with --mask or --voxel.")
    series = read_series(paths, settings)
    region = voxel_region(settings, series) | (read_mask(settings, series) if settings.mask else False)
    mean, spread, voxels = time_course(series.data, region)
    numbers, seconds = np.arange(1, len(mean) + 1), repetition_time(paths, settings.repetition_time)
    timing = {"time": (numbers - 1) * seconds} if seconds else {}
    outputs = Outputs(paths, settings, "Mean of a region")
    outputs.table({"volume": numbers, **timing, "mean": mean, "sd": spread}, folder / "timecourse.tsv")
    courses = {f"mean of {voxels} voxels" if voxels > 1 else "signal": mean}
    picture = overlay.course_picture(timing.get("time", numbers), courses, "time (s)" if seconds else "volume")
    outputs.picture(picture, folder / "timecourse.png")


def draw_overlay(map_path: Path, background_path: Path, out: Path, settings: OverlaySettings) -> None:
    """A map in colour over an image, or over the mean of a series."""
    image, series = read_single(map_path, settings), read_series([background_path], settings)
    shown = np.where(np.abs(image.data) > settings.threshold, image.data, np.nan)
    if settings.colormap or settings.window:
        colors = overlay.continuous_colors(settings.colormap or "viridis", shown, settings.window)
    else:
        colors = overlay.level_colors(overlay.parse_levels(settings.colors), shown)
    background = series.with_data(series.data.mean(axis=-1))
    style = settings.background_window, settings.opacity, settings.checkerboard
    picture = overlay.overlay_picture(image.with_data(shown), background, colors, map_path.name, *style)
    Outputs([map_path, background_path], settings, "Overlay").picture(picture, out)


def apply_transform(paths: Sequence[Path], out: Path, settings: TransformSettings) -> None:
    """Move a series by a saved transform, onto its own grid or that of a target."""
    if settings.transform is None and settings.target is None:
        raise InputError("Give --transform, --target or both.")
    matrices = read_transform(settings.transform) if settings.transform else np.eye(4)
    if matrices.shape[1] == 3 and len(matrices) % 3 == 0:
        matrices = matrices.reshape(-1, 3, 3)
    elif matrices.shape != (4, 4):
        raise InputError(f"{settings.transform} must hold 4 rows of 4 numbers, or 3 rows of 3 for each slice.")
    series = read_series(paths, settings)
    grid = read_series([settings.target]).grid if settings.target else series.grid
    moved = transform_series(series, matrices, grid, ORDERS[settings.interpolation])
    if np.isnan(moved.data).all():
        raise InputError(f"{paths[0]} lands outside the target. Check the direction and the units of the transform.")
    Outputs(paths, settings, "Resampled once").image(moved, out, AS_INPUT, repetition_time(paths))


def convert(paths: Sequence[Path], out: Path, settings: ConvertSettings) -> None:
    """The same values in another format or arrangement."""
    if settings.data_type and out.suffix.lower() not in SUFFIXES:
        raise InputError("--data-type is for STIMULATE. Leave it out, or let the output end in .sdt.")
    series = read_series(paths, settings, exact=True)
    if settings.flatten:
        ordered = series.data if settings.flatten == "slice" else series.data.swapaxes(2, 3)
        series = series.with_data(ordered.reshape(*ordered.shape[:2], -1))
    seconds = repetition_time(paths) if series.data.shape[3:] > (1,) else None
    Outputs(paths, settings, "Converted").image(series, out, AS_INPUT, seconds)
