"""Blood flow and CMRO2 from plain files."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_qmri.dataset import asl
from bids_qmri.dataset.plain import Sidecar
from bids_qmri.errors import InputError
from bids_qmri.imaging.formats import read_series
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import resample
from bids_qmri.models.perfusion import DavisModel, single_delay_cbf, steady_state_cbf
from bids_qmri.settings.series import AslSettings, Cmro2Settings, DavisSettings, PairSettings, SplitSettings
from bids_qmri.timeseries.volumes import divide, period_mean, period_ratio
from bids_qmri.tools.files import Outputs, period, read_mask, read_single, repetition_time, required

log = logging.getLogger(__name__)
FLOW_UNITS = "mL/100g/min"
LEAST_M0 = 0.05  # of the bright voxels: below it, flow is noise over noise
DAVIS = "Davis model of calibrated BOLD (Davis et al. 1998, PNAS 95:1834)"


def _check_polarity(difference: np.ndarray, brightness: np.ndarray, path: Path) -> None:
    bright = (brightness > np.nanmean(brightness)) & np.isfinite(difference)
    if bright.any() and np.median(difference[bright]) < 0:
        log.warning("%s: the labels are brighter than the controls, so flow is negative. Are they swapped?", path.name)


def _read_pairs(paths: Sequence[Path], settings: PairSettings) -> tuple[Image, np.ndarray, float]:
    """The control volumes, the labelled ones, and the labelling efficiency."""
    series = read_series(paths, settings)
    count = series.data.shape[3]
    types = None if settings.first else asl.volume_types(paths[0], count)
    if types is None:
        first = required(settings.first, "--first (label or control)")
        if count % 2:
            raise InputError(f"{paths[0]} has {count} volumes, which make no pairs. Drop one with `series drop`.")
        types = np.tile([first, "control" if first == "label" else "label"], count // 2)
    if "control" not in types:
        raise InputError(f"{paths[0]} has no control and label volumes. Try `bids_qmri perfusion asl`.")
    control, label = series.data[..., types == "control"], series.data[..., types == "label"]
    _check_polarity((control - label).mean(axis=-1), control.mean(axis=-1), paths[0])
    efficiency = settings.efficiency or Sidecar(paths[0]).number("LabelingEfficiency", 0.1, 1)
    return series.with_data(control), label, required(efficiency, "--efficiency")


def split_series(paths: Sequence[Path], folder: Path, settings: SplitSettings) -> None:
    """BOLD and CBF, with one volume for each pair."""
    if (settings.t1 is None) == (settings.t1_map is None):
        raise InputError("Give the tissue's T1 with either --t1 or --t1-map.")
    control, label, efficiency = _read_pairs(paths, settings)
    t1 = read_single(settings.t1_map, settings, control).data if settings.t1_map else np.array(settings.t1)
    if not (t1 > 0).any() or np.median(t1[t1 > 0]) > 20:
        raise InputError(f"{settings.t1_map} is no T1 map in seconds. If it is in milliseconds, divide it by 1000.")
    flow = steady_state_cbf(control.data, label, t1[..., None], efficiency, settings.partition)
    mean = steady_state_cbf(control.data.mean(axis=-1), label.mean(axis=-1), t1, efficiency, settings.partition)
    method = "Continuous labelling in the steady state: (lambda / T1) (Sc - Sl) / (Sl + (2 alpha - 1) Sc)"
    outputs, seconds = Outputs(paths, settings, method, read_mask(settings, control)), repetition_time(paths)
    maps = {"bold": (control.data, "arbitrary"), "cbf": (flow, FLOW_UNITS)}
    outputs.maps(folder, control, maps, seconds=seconds and 2 * seconds, LabelingEfficiency=efficiency)
    outputs.maps(folder, control, {"cbf_mean": (mean, FLOW_UNITS)}, LabelingEfficiency=efficiency)


def _equilibrium(path: Path, series: Image, types: np.ndarray, sidecar: Sidecar, settings: AslSettings) -> np.ndarray:
    """The tissue's fully recovered M0 on the grid of the series."""
    kind = "separate" if settings.m0 else str(sidecar.values.get("M0Type")).lower()
    if kind == "separate":
        scan = settings.m0 or asl.separate_m0(path)
        image = read_series([scan])
        recovery = asl.m0_recovery(Sidecar(scan), np.ones(image.data.shape[3], bool), sidecar, settings)
        log.info("M0 is %s, recovered to %.0f %%.", scan.name, 100 * recovery)
        return resample(image.with_data(image.data.mean(axis=-1)), series.grid).data / recovery
    if kind == "estimate" and (blood := sidecar.number("M0Estimate", 1e-30, 1e30)):
        return np.full(series.grid.shape, blood * settings.partition)
    unsuppressed = sidecar.values.get("BackgroundSuppression") is False
    volumes = types == {"included": "m0scan", "absent": "control" if unsuppressed else ""}.get(kind, "")
    if not volumes.any():
        raise InputError(
            f"{path} has no M0. Give --m0, or set M0Type: Separate, Included (with m0scan volumes), Estimate (with "
            "M0Estimate) or Absent (with controls, and BackgroundSuppression false)."
        )
    return period_mean(series.data, volumes) / asl.m0_recovery(sidecar, volumes, sidecar, settings)


def quantify_asl(path: Path, folder: Path, settings: AslSettings) -> None:
    """CBF of a BIDS ASL series with one delay."""
    series, sidecar = read_series([path], settings), Sidecar(path)
    types = asl.volume_types(path, series.data.shape[3])
    if types is None or not {"control", "deltam"} & set(types):
        raise InputError(f"{path} needs an aslcontext.tsv that lists control and label, or deltam, volumes.")
    labelling = asl.read_labelling(sidecar, types, series.grid.shape, settings)
    if "control" in types:
        difference = period_mean(series.data, types == "control") - period_mean(series.data, types == "label")
    else:
        difference = period_mean(series.data, types == "deltam")
    m0 = _equilibrium(path, series, types, sidecar, settings)
    _check_polarity(difference, m0, path)
    flow = single_delay_cbf(difference, m0, **dataclasses.asdict(labelling), partition=settings.partition)
    method = "Consensus single-delay model (Alsop et al. 2015, MRM 73:102)"
    mask = read_mask(settings, series) if settings.mask else m0 > LEAST_M0 * np.nanpercentile(m0, 99)
    Outputs([path], settings, method, mask).maps(
        folder,
        series,
        {"cbf": (flow, FLOW_UNITS), "deltam": (difference, "arbitrary"), "M0map": (m0, "arbitrary")},
        LabelingEfficiency=labelling.efficiency,
        BloodT1=labelling.blood_t1,
        BolusDuration=labelling.duration,
        SliceDelays=labelling.delay.ravel(),
    )


def _ratios(path: Path, settings: Cmro2Settings, *periods: tuple[str | None, str]) -> tuple[Image, np.ndarray]:
    """The ratios of BOLD and of flow, between two periods that count pairs. T1 cancels."""
    control, label, efficiency = _read_pairs([path], settings)
    chosen = [period(text, label, f"{flag} (which counts pairs)") for text, flag in periods]
    rest, active = (
        steady_state_cbf(period_mean(control.data, each), period_mean(label, each), 1.0, efficiency) for each in chosen
    )
    return control.with_data(period_ratio(control.data, *chosen)), divide(active, rest)


def cmro2_from_runs(calibration: Path, stimulation: Path, folder: Path, settings: Cmro2Settings) -> None:
    """M from a labelled run with hypercapnia, then the CMRO2 ratio of a labelled run with stimulation."""
    gas_periods = (settings.calibration_baseline, "--calibration-baseline"), (settings.hypercapnia, "--hypercapnia")
    gas_bold, gas_flow = _ratios(calibration, settings, *gas_periods)
    bold, flow = _ratios(
        stimulation, settings, (settings.baseline, "--baseline"), (settings.stimulation, "--stimulation")
    )
    if not bold.grid.matches(gas_bold.grid):
        raise InputError(f"{calibration} and {stimulation} differ in size or position. Bring them onto one grid.")
    model = DavisModel(settings.alpha, settings.beta)
    m = model.calibrate(gas_bold.data, gas_flow)
    ratios = {"cmro2_ratio": model.cmro2_ratio(bold.data, flow, m), "bold_ratio": bold.data, "cbf_ratio": flow}
    maps = {name: (values, "ratio") for name, values in ratios.items()} | {"M": (m, "fraction")}
    Outputs([calibration, stimulation], settings, DAVIS, read_mask(settings, bold)).maps(folder, bold, maps)


def cmro2_from_maps(bold_ratio: Path, cbf_ratio: Path, m_map: Path, folder: Path, settings: DavisSettings) -> None:
    """The CMRO2 ratio from maps of BOLD/BOLD0, CBF/CBF0 and M."""
    bold = read_single(bold_ratio, settings)
    flow, m = (read_single(path, settings, bold).data for path in (cbf_ratio, m_map))
    mask = read_mask(settings, bold)
    for path, values, low, high, kind in (
        (bold_ratio, bold.data, 0.7, 1.3, "a ratio near 1"),
        (cbf_ratio, flow, 0.2, 5, "a ratio"),
        (m_map, m, 0, 1, "a fraction, such as 0.08"),
    ):
        known = values[mask & np.isfinite(values) & (values != 0)]
        if not known.size or not low < np.median(known) < high:
            raise InputError(f"{path} must hold {kind}, not a percentage or a change. Check it, or give --mask.")
    ratio = DavisModel(settings.alpha, settings.beta).cmro2_ratio(bold.data, flow, m)
    Outputs([bold_ratio, cbf_ratio, m_map], settings, DAVIS, mask).maps(folder, bold, {"cmro2_ratio": (ratio, "ratio")})
