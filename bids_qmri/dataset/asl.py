"""The acquisition of a BIDS ASL series, from its sidecar and its aslcontext table."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.dataset.plain import Sidecar, inherited
from bids_qmri.errors import InputError
from bids_qmri.settings.series import AslSettings
from bids_qmri.tables import read_table

log = logging.getLogger(__name__)
VOLUME_TYPES = ("control", "label", "m0scan", "deltam", "cbf", "norf", "n/a")
# The values of the consensus paper, and grey matter for the recovery of M0; T1 in seconds by field strength in tesla
EFFICIENCY = {"PCASL": 0.85, "PASL": 0.98, "CASL": 0.68}
BLOOD_T1, TISSUE_T1 = {1.5: 1.35, 3.0: 1.65}, {1.5: 1.2, 3.0: 1.3}
FULL_RECOVERY = 5.0  # seconds of TR from which M0 counts as recovered
BRIEF_DELAY = 0.05  # seconds; so little label decays in it that the steady-state model still holds
ARTERIAL_DELAY = 1.0  # seconds that the label needs to leave the arteries
# Spellings of BolusCutOffTechnique without their punctuation, by what the cut-off saturates
_CUTS_THE_BOLUS = re.compile(r"QUIPSS?(II|2).*|Q2TIPS.*")
_CLEARS_THE_SLAB = re.compile(r"QUIPSS?(I|1)?")

VolumeTypes = NDArray[np.str_]


@dataclass(frozen=True, eq=False)
class Labelling:
    """Arguments of the single-delay model. The times broadcast over a volume, since 2D slices are read in turn."""

    delay: FloatArray
    duration: FloatArray | float
    efficiency: float
    blood_t1: float
    pulsed: bool


def volume_types(series: Path, count: int) -> VolumeTypes | None:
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


def _common(sidecar: Sidecar, key: str, volumes: Mask, high: float) -> float:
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


def stated(sidecar: Sidecar, key: str, volumes: Mask, high: float) -> float | None:
    """The one value that a key has for the chosen volumes, if the sidecar has the key."""
    return _common(sidecar, key, volumes, high) if sidecar.numbers(key, 0, high) else None


def truth(sidecar: Sidecar, key: str) -> bool | None:
    """A key that is true or false, also where it is written as text or as a number."""
    value = sidecar.values.get(key)
    word = str(value).strip().lower()
    if value is None or word == "n/a":
        return None
    if word not in ("true", "yes", "1", "false", "no", "0"):
        raise InputError(f"The sidecar of {sidecar.image} gives {key} as {value!r:.40}. Write true or false.")
    return word in ("true", "yes", "1")


def perfusion_volumes(types: VolumeTypes) -> Mask:
    """The volumes that the labelling applies to."""
    return np.isin(types, ("control", "label", "deltam"))


def _scheme(sidecar: Sidecar) -> str | None:
    """PCASL, CASL or PASL, if the sidecar says. Schemes and readouts that no model here describes are refused."""
    if truth(sidecar, "LookLocker"):
        raise InputError(f"{sidecar.image} has a LookLocker readout, which uses up the label. No model here fits it.")
    given = sidecar.values.get("ArterialSpinLabelingType")
    if given is None:
        return None
    if (kind := str(given).strip().upper()) not in EFFICIENCY:
        raise InputError(
            f"The sidecar of {sidecar.image} gives ArterialSpinLabelingType as {given!r:.40}. Only PCASL, CASL and "
            "PASL can be quantified."
        )
    return kind


def is_delayed(sidecar: Sidecar, types: VolumeTypes) -> bool:
    """Whether the sidecar describes pulsed labelling or a delay, for which there is no steady state."""
    used = perfusion_volumes(types)
    stated(sidecar, "LabelingDuration", used, 100)  # refuses a series in which it varies
    delay = stated(sidecar, "PostLabelingDelay", used, 10) or 0
    pulsed = _scheme(sidecar) == "PASL" or bool(sidecar.numbers("BolusCutOffDelayTime", 0, 10))
    return pulsed or delay > BRIEF_DELAY


def _at_field(sidecar: Sidecar, known: dict[float, float], flag: str) -> float:
    tesla = sidecar.number("MagneticFieldStrength", 0, 30)
    for field, value in known.items():
        if tesla and abs(tesla / field - 1) < 0.06:
            return value
    raise InputError(f"The sidecar of {sidecar.image} gives no MagneticFieldStrength of 1.5 or 3 T. Give {flag}.")


def _slice_delays(sidecar: Sidecar, shape: tuple[int, ...]) -> FloatArray:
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


def _pulsed_bolus(sidecar: Sidecar, inversion_times: FloatArray) -> FloatArray | float:
    """The seconds of inflow that the difference image holds (Wong et al. 1998, MRM 39:702)."""
    cut_off = sidecar.number("BolusCutOffDelayTime", 0, 10)
    if not cut_off or truth(sidecar, "BolusCutOffFlag") is False:
        raise InputError(
            f"The sidecar of {sidecar.image} needs a BolusCutOffDelayTime above 0, with BolusCutOffFlag true: "
            "without a cut-off the bolus is unknown."
        )
    if cut_off >= inversion_times.min():
        raise InputError(
            f"The sidecar of {sidecar.image} puts BolusCutOffDelayTime after PostLabelingDelay. For PASL, write the "
            "whole inversion time as PostLabelingDelay."
        )
    technique = sidecar.values.get("BolusCutOffTechnique")
    spelling = re.sub("[^A-Z0-9]", "", str(technique).upper())
    if _CLEARS_THE_SLAB.fullmatch(spelling):
        return inversion_times - cut_off
    if technique is None:
        log.warning("%s has no BolusCutOffTechnique. CBF is right only for QUIPSS II and Q2TIPS.", sidecar.image.name)
    elif not _CUTS_THE_BOLUS.fullmatch(spelling):
        raise InputError(
            f"The sidecar of {sidecar.image} gives BolusCutOffTechnique as {technique!r:.40}, whose bolus is unknown. "
            "Write QUIPSS, QUIPSSII or Q2TIPS."
        )
    return cut_off


def _continuous_bolus(sidecar: Sidecar, used: Mask) -> float:
    if truth(sidecar, "BolusCutOffFlag"):
        raise InputError(
            f"The sidecar of {sidecar.image} sets BolusCutOffFlag, which only PASL has. Correct it, or "
            "ArterialSpinLabelingType."
        )
    if not (duration := _common(sidecar, "LabelingDuration", used, 10)):
        raise InputError(f"The sidecar of {sidecar.image} needs a LabelingDuration above 0: the bolus is unknown.")
    return duration


def read_labelling(sidecar: Sidecar, types: VolumeTypes, shape: tuple[int, ...], settings: AslSettings) -> Labelling:
    """The timing and efficiency of the labelling, for volumes of the given types and shape."""
    if (kind := _scheme(sidecar)) is None:
        raise InputError(f"The sidecar of {sidecar.image} needs ArterialSpinLabelingType: PCASL, CASL or PASL.")
    used = perfusion_volumes(types)
    delay = _common(sidecar, "PostLabelingDelay", used, 10)
    delays = delay + _slice_delays(sidecar, shape)
    duration = _pulsed_bolus(sidecar, delays) if kind == "PASL" else _continuous_bolus(sidecar, used)
    efficiency = settings.efficiency or sidecar.number("LabelingEfficiency", 0.1, 1)
    if efficiency is None:
        efficiency = EFFICIENCY[kind]
        log.info("No LabelingEfficiency is given: the usual %g of %s is used.", efficiency, kind)
        if truth(sidecar, "BackgroundSuppression"):
            log.warning("Background suppression lowers the efficiency, so CBF will be too low. Give --efficiency.")
    if delay < ARTERIAL_DELAY:
        log.warning("After a delay of only %g s much of the label is still in arteries, and CBF is biased.", delay)
    blood_t1 = settings.blood_t1 or _at_field(sidecar, BLOOD_T1, "--blood-t1")
    return Labelling(delays, duration, efficiency, blood_t1, pulsed=kind == "PASL")


def check_m0_readout(m0: Sidecar, volumes: Mask, series: Sidecar, types: VolumeTypes) -> None:
    """Warn if M0 was read out otherwise than the series, so that the two are on different scales."""
    for key, high in (("EchoTime", 1), ("FlipAngle", 360)):
        own, wanted = stated(m0, key, volumes, high), stated(series, key, perfusion_volumes(types), high)
        if own and wanted and not math.isclose(own, wanted, rel_tol=0.05):
            log.warning(
                "%s is %g for M0 but %g for the series, which biases CBF. Allow for it with --m0-scale.",
                key, own, wanted,
            )  # fmt: skip
    if m0 is not series and truth(m0, "BackgroundSuppression"):
        log.warning("%s has BackgroundSuppression, so it is no M0 and CBF will be too high.", m0.image.name)


def separate_m0(series: Path) -> Path:
    """The m0scan that is intended for a series, or else is named like it."""
    scans = sorted(path for path in series.parent.glob("*_m0scan.nii*"))
    found = [path for path in scans if series.name in str(Sidecar(path).values.get("IntendedFor"))]
    found = found or [path for path in scans if path.name.rpartition("_")[0] == series.name.rpartition("_")[0]]
    if len(found) != 1:
        raise InputError(f"{series} has {len(found)} m0scan images where one is needed. Name it with --m0.")
    return found[0]


def m0_recovery(m0: Sidecar, volumes: Mask, series: Sidecar, settings: AslSettings) -> float:
    """The share of the magnetisation that has recovered in the M0 volumes. From a TR of 5 s it counts as all."""
    key = "RepetitionTimePreparation"
    key = "RepetitionTime" if key not in m0.values and "RepetitionTime" in m0.values else key
    time = _common(m0, key, volumes, 100)
    if time < 0.1:
        raise InputError(f"The sidecar of {m0.image} gives {key} as {time:g} s. Write the time between M0 volumes.")
    if time >= FULL_RECOVERY and settings.tissue_t1 is None:
        return 1.0
    return float(-np.expm1(-time / (settings.tissue_t1 or _at_field(series, TISSUE_T1, "--tissue-t1"))))
