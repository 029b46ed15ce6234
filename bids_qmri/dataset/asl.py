"""The acquisition of a BIDS ASL series, from its sidecar and its aslcontext table."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_qmri.dataset.plain import Sidecar, inherited
from bids_qmri.errors import InputError
from bids_qmri.files import read_table
from bids_qmri.settings.series import AslSettings

log = logging.getLogger(__name__)
VOLUME_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")
# The values of the consensus paper, and grey matter for the recovery of M0; T1 in seconds by field strength in tesla
EFFICIENCY = {"PCASL": 0.85, "PASL": 0.98, "CASL": 0.68}
BLOOD_T1, TISSUE_T1 = {1.5: 1.35, 3.0: 1.65}, {1.5: 1.2, 3.0: 1.3}
FULL_RECOVERY = 5.0


@dataclass(frozen=True, eq=False)
class Labelling:
    """Arguments of the single-delay model. `delay` broadcasts over a volume, since 2D slices are read one by one."""

    delay: np.ndarray
    duration: float
    efficiency: float
    blood_t1: float
    pulsed: bool


def volume_types(series: Path, count: int) -> np.ndarray | None:
    """What each volume is, if the series has an aslcontext table."""
    found = inherited(series, "aslcontext", ".tsv")
    if not found:
        return None
    table = found[-1][0]
    types = [row["volume_type"].lower() for row in read_table(table, "volume_type")]
    if unknown := sorted(set(types) - set(VOLUME_TYPES)):
        raise InputError(f"{table}: {unknown[0]!r:.40} is no volume_type. Write control, label, m0scan or deltam.")
    if len(types) != count or types.count("control") != types.count("label"):
        raise InputError(f"{table} must have a row for each of the {count} volumes, with as many controls as labels.")
    return np.array(types)


def _common(sidecar: Sidecar, key: str, volumes: np.ndarray, high: float) -> float:
    """The one value that a key has for the chosen volumes."""
    values = np.array(sidecar.numbers(key, 0, high))
    if len(values) not in (1, len(volumes)):
        raise InputError(f"The sidecar of {sidecar.image} needs {key}: one value, or one for each volume. Add it.")
    distinct = np.unique(values[volumes] if len(values) > 1 else values)
    if len(distinct) > 1:
        raise InputError(
            f"{sidecar.image} has several values of {key}. The single-delay model needs a series with one."
        )
    return float(distinct[0])


def _at_field(sidecar: Sidecar, known: dict[float, float], flag: str) -> float:
    tesla = sidecar.number("MagneticFieldStrength", 0, 30)
    for field, value in known.items():
        if tesla and abs(tesla / field - 1) < 0.06:
            return value
    raise InputError(f"The sidecar of {sidecar.image} gives no MagneticFieldStrength of 1.5 or 3 T. Give {flag}.")


def _slice_delays(sidecar: Sidecar, shape: tuple[int, ...]) -> np.ndarray:
    kind = str(sidecar.values.get("MRAcquisitionType")).upper()
    direction = str(sidecar.values.get("SliceEncodingDirection", "k"))
    axis, times = "ijk".find(direction[:1]), np.array(sidecar.numbers("SliceTiming", 0, 20))
    if kind == "3D" or (shape[2] == 1 and not len(times)):
        return np.zeros((1, 1, 1))
    if axis < 0 or len(times) != shape[axis]:
        raise InputError(
            f"The sidecar of {sidecar.image} needs SliceTiming with a time for each slice, or MRAcquisitionType 3D."
        )
    times = times[::-1] if direction.endswith("-") else times
    return (times - times.min()).reshape([-1 if each == axis else 1 for each in range(3)])


def read_labelling(sidecar: Sidecar, types: np.ndarray, shape: tuple[int, ...], settings: AslSettings) -> Labelling:
    """The timing and efficiency of the labelling, for volumes of the given types and shape."""
    kind = str(sidecar.values.get("ArterialSpinLabelingType")).upper()
    if kind not in EFFICIENCY:
        raise InputError(f"The sidecar of {sidecar.image} needs ArterialSpinLabelingType: PCASL, CASL or PASL.")
    used = np.isin(types, ("control", "label", "deltam"))
    if kind == "PASL":
        key, duration = "BolusCutOffDelayTime", sidecar.number("BolusCutOffDelayTime", 0, 10)
    else:
        key, duration = "LabelingDuration", _common(sidecar, "LabelingDuration", used, 10)
    if not duration:
        raise InputError(f"The sidecar of {sidecar.image} needs a {key} above 0: without it the bolus is unknown.")
    efficiency = settings.efficiency or sidecar.number("LabelingEfficiency", 0.1, 1)
    if efficiency is None:
        efficiency = EFFICIENCY[kind]
        log.info("No LabelingEfficiency is given: the usual %g of %s is used.", efficiency, kind)
        if sidecar.values.get("BackgroundSuppression"):
            log.warning("Background suppression lowers the efficiency, so CBF will be too low. Give --efficiency.")
    delay = _common(sidecar, "PostLabelingDelay", used, 10)
    if delay < 1:
        log.warning("After a delay of only %g s much of the label is still in arteries, and CBF is biased.", delay)
    blood_t1 = settings.blood_t1 or _at_field(sidecar, BLOOD_T1, "--blood-t1")
    return Labelling(delay + _slice_delays(sidecar, shape), duration, efficiency, blood_t1, kind == "PASL")


def separate_m0(series: Path) -> Path:
    """The m0scan that is intended for a series, or else is named like it."""
    scans = sorted(path for path in series.parent.glob("*_m0scan.nii*"))
    found = [path for path in scans if series.name in str(Sidecar(path).values.get("IntendedFor"))]
    found = found or [path for path in scans if path.name.rpartition("_")[0] == series.name.rpartition("_")[0]]
    if len(found) != 1:
        raise InputError(f"{series} has {len(found)} m0scan images where one is needed. Name it with --m0.")
    return found[0]


def m0_recovery(m0: Sidecar, volumes: np.ndarray, series: Sidecar, settings: AslSettings) -> float:
    """The share of the magnetisation that has recovered in the M0 volumes. From a TR of 5 s it counts as all."""
    key = "RepetitionTimePreparation"
    key = "RepetitionTime" if key not in m0.values and "RepetitionTime" in m0.values else key
    time = _common(m0, key, volumes, 100)
    if time < 0.1:
        raise InputError(f"The sidecar of {m0.image} gives {key} as {time:g} s. Write the time between M0 volumes.")
    if time >= FULL_RECOVERY and settings.tissue_t1 is None:
        return 1.0
    return float(-np.expm1(-time / (settings.tissue_t1 or _at_field(series, TISSUE_T1, "--tissue-t1"))))
