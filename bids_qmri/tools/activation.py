"""Activation maps from plain files: changes between periods, the boxcar model and correlation."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_qmri.dataset.plain import read_events, read_reference
from bids_qmri.errors import InputError
from bids_qmri.imaging.formats import read_series
from bids_qmri.imaging.image import Image
from bids_qmri.report.overlay import level_colors, overlay_picture, parse_levels
from bids_qmri.settings.series import BoxcarSettings, ChangeSettings, CorrelateSettings
from bids_qmri.timeseries import correlation
from bids_qmri.timeseries.activation import boxcar, fit_boxcar
from bids_qmri.timeseries.volumes import period_ratio, time_course
from bids_qmri.tools.files import (
    Outputs,
    period,
    read_mask,
    read_single,
    repetition_time,
    required,
    voxel_region,
)

log = logging.getLogger(__name__)
IGNORED = 99999  # marks a volume of a saved reference that is left out
# A seed's raw signal may come near that mark. Above the first value, it is saved with the second as its maximum.
LARGEST_SAVED, RESCALED_PEAK = 30000, 10000


def compare_periods(paths: Sequence[Path], folder: Path, settings: ChangeSettings) -> None:
    """The ratio and the percent change between the means of two periods."""
    series = read_series(paths, settings)
    baseline = period(settings.baseline, series.data, "--baseline")
    ratio = period_ratio(series.data, baseline, period(settings.stimulation, series.data, "--stimulation"))
    outputs = Outputs(paths, settings, "Mean of the stimulation over mean of the baseline", read_mask(settings, series))
    outputs.maps(folder, series, {"ratio": (ratio, "ratio"), "percent_change": (100 * (ratio - 1), "percent")})


def model_boxcar(paths: Sequence[Path], folder: Path, settings: BoxcarSettings) -> None:
    """The maps of the shifted boxcar model, and the model as a table."""
    series = read_series(paths, settings)
    shape = period(settings.stimulation, series.data, "--stimulation"), settings.rise, settings.fall
    method = "Linear model of a boxcar at each voxel's best shift; p allows for the shifts and assumes white noise"
    outputs = Outputs(paths, settings, method, read_mask(settings, series))
    fit = fit_boxcar(series.data, *shape, settings.max_shift / 100, settings.polort)
    maps = {
        "percent_change": (fit.percent_change, "percent"),
        "r": (fit.r, "correlation"),
        "p": (fit.p, "probability"),
        "shift": (fit.shift, "volumes"),
    }
    if settings.p_threshold is not None:
        passed = np.where(fit.p >= settings.p_threshold, 0, fit.percent_change)
        maps["percent_change_thresholded"] = (passed, "percent")
    outputs.maps(folder, series, maps)
    outputs.table({"model": boxcar(*shape)}, folder / "model.tsv")


def _reference(paths: Sequence[Path], series: Image, settings: CorrelateSettings) -> np.ndarray:
    count = series.data.shape[3]
    if sum(map(bool, (settings.reference, settings.events, settings.voxel or settings.seed_mask))) != 1:
        raise InputError("Give one reference: --reference, --events, or seeds with --voxel or --seed-mask.")
    if settings.reference:
        columns = read_reference(settings.reference, count, one_column=True)
        if columns.shape[1] != 1:
            raise InputError(f"{settings.reference} has {columns.shape[1]} columns. Keep one number on each line.")
        return columns[:, 0]
    if settings.events:
        seconds = required(repetition_time(paths, settings.repetition_time), "--repetition-time")
        onsets, durations = read_events(settings.events, settings.trial_type)
        log.info("%d events, with a volume every %g s.", len(onsets), seconds)
        if late := int((onsets >= count * seconds).sum()):
            log.warning("%d events begin after the last volume. Are the onsets in seconds?", late)
        return correlation.event_reference(onsets, durations, np.arange(count) * seconds, settings.response)
    seeds = voxel_region(settings, series)
    if settings.seed_mask:
        seeds |= read_single(settings.seed_mask, settings, series).data > 0
    return time_course(series.data, seeds)[0]


def correlate(paths: Sequence[Path], folder: Path, settings: CorrelateSettings) -> None:
    """Partial correlation and intensity, their picture, and the reference as it was used."""
    levels = parse_levels(settings.colors)
    series = read_series(paths, settings)
    count = series.data.shape[3]
    mask = read_mask(settings, series)
    background = read_single(settings.background, settings) if settings.background else None
    reference = _reference(paths, series, settings)
    reference[: settings.skip] = np.nan
    if settings.smooth_reference:
        reference = correlation.median_of_three(reference)
    nuisance = correlation.nuisance_terms(count, settings.polort, [read_reference(ort, count) for ort in settings.ort])
    compute = correlation.recursive_correlation if settings.recursive else correlation.partial_correlation
    found = compute(series.data, reference, nuisance)
    r = np.where(mask, found.correlation, np.nan)
    if np.isnan(r).all():
        raise InputError(f"No voxel of {paths[0]} varies over time. Is it the right series?")
    outputs = Outputs(paths, settings, "Partial correlation (Cox et al. 1995, MRM 33:230)", mask)
    maps = {"correlation": (r, "correlation"), "intensity": (found.intensity, "signal per unit of reference")}
    outputs.maps(folder, series, maps, DegreesOfFreedom=found.degrees_of_freedom)
    shown = np.where(np.abs(r) >= settings.threshold, found.intensity, np.nan)
    picture = overlay_picture(
        series.with_data(shown),
        background or series.with_data(series.data.mean(axis=-1)),
        level_colors(levels, shown),
        f"intensity where |r| ≥ {settings.threshold:g}",
        checkerboard=settings.checkerboard,
    )
    outputs.picture(picture, folder / "correlation.png")
    if not settings.reference:
        scale = np.nanmax(reference) / RESCALED_PEAK if np.nanmax(reference) > LARGEST_SAVED else 1
        outputs.table({"reference": np.nan_to_num(reference / scale, nan=IGNORED)}, folder / "reference.tsv")
    peak = tuple(map(int, np.unravel_index(np.nanargmax(r), r.shape)))
    log.info("Peak r %.3f at voxel %s; %d voxels pass the threshold.", r[peak], peak, np.isfinite(shown).sum())
