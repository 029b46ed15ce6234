"""Warnings for defaults that hold only at one field strength, or for one pulse."""

import math
from collections.abc import Mapping
from typing import Any

from bids_qmri.files import parse_number
from bids_qmri.models.transmit import BRAIN_T1_BY_TESLA
from bids_qmri.settings.spoiling import SpoilingSettings

# The field and the pulse for which each model's constant was measured, in the units of BIDS.
MT_TESLA = {"helms": 3, "lipp": 7}
MT_PULSES: dict[str, dict[str, float | str]] = {
    "helms": {"MTPulseShape": "GAUSSIAN", "MTPulseDuration": 0.004, "MTOffsetFrequency": 2000, "MTFlipAngle": 220,
              "MTNumberOfPulses": 1},
    "lipp": {"MTPulseShape": "GAUSSIAN", "MTFlipAngle": 700, "MTNumberOfPulses": 1},
}  # fmt: skip
SAME_PULSE = 0.1
OTHER_VENDORS = ("PHILIPS", "GE", "GENERAL", "CANON", "TOSHIBA", "HITACHI", "BRUKER", "UIH")


def nominal_tesla(tesla: float | None) -> float | None:
    """A field strength rounded to what it is called: 2.89 T is 3 T."""
    return tesla and (float(round(tesla)) if abs(tesla - round(tesla)) < 0.12 and tesla > 1 else round(tesla, 2))


def _field_words(tesla: float | None) -> str:
    return f"the field is {tesla:g} T" if tesla else "MagneticFieldStrength is not given"


def epi_notes(tesla: float | None) -> list[str]:
    """For the default T1 of SE/STE mapping."""
    if tesla in BRAIN_T1_BY_TESLA:
        return []
    return [f"SE/STE mapping assumes the brain's T1 at 3 T, but {_field_words(tesla)}. Set --b1-epi-t1."]


def unicort_notes(tesla: float | None) -> list[str]:
    return [] if tesla == 3 else [f"UNICORT was made for 3 T, but {_field_words(tesla)}."]


def _pulse_differences(model: str, sidecar: Mapping[str, Any]) -> list[str]:
    stated = {key: sidecar[key] for key in MT_PULSES[model] if sidecar.get(key) not in (None, "", "n/a")}
    differences = []
    for key, value in stated.items():
        expected = MT_PULSES[model][key]
        if isinstance(expected, str):
            same = str(value).strip().upper() in (expected, "GAUSS")
        else:
            same = math.isclose(abs(parse_number(value) or 0), expected, rel_tol=SAME_PULSE)
        differences += [] if same else [f"{key} is {value!s:.20}, not {expected}"]
    vendor = str(sidecar.get("Manufacturer")).upper().replace("_", " ").split()
    if not stated and vendor and vendor[0] in OTHER_VENDORS:
        return [f"the sidecar does not describe the pulse of this {vendor[0]} scanner"]
    return differences


def mt_constant_notes(model: str, tesla: float | None, sidecar: Mapping[str, Any]) -> list[str]:
    """For the default constant of MTsat's transmit correction. `sidecar` is that of an MT-weighted image."""
    reasons = ([] if tesla == MT_TESLA[model] else [_field_words(tesla)]) + _pulse_differences(model, sidecar)
    if not reasons:
        return []
    return [
        f"The default constant of the MTsat correction holds for one MT pulse at {MT_TESLA[model]} T, but "
        f"{'; '.join(reasons)}. Set --mt-b1-constant."
    ]


def spoiling_notes(tesla: float | None, settings: SpoilingSettings) -> list[str]:
    """For the tissue and the transmit range that the spoiling simulation assumes."""
    names = ("spoiling_t1_range", "spoiling_t2_range", "spoiling_b1_range")
    flags = [
        f"--{name.replace('_', '-')}" for name in names if getattr(settings, name) == getattr(SpoilingSettings, name)
    ]
    if tesla == 3 or not flags:
        return []
    return [f"The spoiling correction simulates brain at 3 T, but {_field_words(tesla)}. Set {', '.join(flags)}."]
