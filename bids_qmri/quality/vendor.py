"""What the vendors' sidecar keys say about reconstruction, checked for any images that are compared voxel by voxel."""

import math
import re
from collections.abc import Mapping
from typing import Any

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number

Sidecars = Mapping[str, Mapping[str, Any]]  # the sidecar values of each image, by the name to show
# Siemens XA keeps the words that matter in ImageTypeText.
TYPE_KEYS = ("ImageType", "ImageTypeText")
# Siemens' prescan normalise, and GE's and Philips' corrections of the coil's profile.
NORMALISED = {"NORM", "PURE", "SCIC", "SCENIC", "CLEAR"}
UNDISTORTED = {"DIS2D", "DIS3D"}
SAME_SCALE = 1e-3


def words(value: object) -> list[str]:
    """A list such as ImageType in upper case, whether it is stored as a list or as joined text."""
    text = "\\".join(map(str, value)) if isinstance(value, list) else str(value or "")
    return [word for word in re.split(r"[\\/_,\s]+", text.upper()) if word] if text.lower() != "n/a" else []


def image_type(sidecar: Mapping[str, Any]) -> set[str]:
    """The words of the image's type, under whichever key."""
    return {word for key in TYPE_KEYS for word in words(sidecar.get(key))}


def _flag(value: object) -> bool | None:
    return {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}.get(str(value).lower())


def _says_nothing(sidecar: Mapping[str, Any]) -> bool:
    """Whether there is no image type, or only XA's, which ends in NONE whatever was done."""
    kind = image_type(sidecar)
    return not kind or ("NONE" in kind and "ImageTypeText" not in sidecar)


def is_normalised(sidecar: Mapping[str, Any]) -> bool | None:
    """Whether the scanner has removed the receive coil's profile; None if the sidecar does not say."""
    if NORMALISED & {*image_type(sidecar), *words(sidecar.get("ScanOptions"))}:
        return True
    return None if _says_nothing(sidecar) else False


def _is_undistorted(sidecar: Mapping[str, Any], marked_in_type: bool) -> bool | None:
    """Where a companion's type is marked as corrected, an unmarked type means uncorrected."""
    kind, stated = image_type(sidecar), _flag(sidecar.get("NonlinearGradientCorrection"))
    if kind & UNDISTORTED:
        return True
    if stated is not None:
        return stated
    return False if "ND" in kind or (marked_in_type and not _says_nothing(sidecar)) else None


def _one_of_each(states: Mapping[str, bool | None]) -> tuple[str, str] | None:
    """An image with a property and one without, if there are both."""
    having = [name for name, state in states.items() if state]
    lacking = [name for name, state in states.items() if state is False]
    return (having[0], lacking[0]) if having and lacking else None


def distortion_notes(sidecars: Sidecars) -> list[str]:
    """Refuse images of which only some are corrected for gradient distortion."""
    kinds = {name: image_type(sidecar) & UNDISTORTED for name, sidecar in sidecars.items()}
    marked = any(kinds.values())
    if pair := _one_of_each({name: _is_undistorted(sidecar, marked) for name, sidecar in sidecars.items()}):
        raise InputError(
            f"{pair[0]} is corrected for gradient distortion and {pair[1]} is not (ImageType, ImageTypeText or "
            "NonlinearGradientCorrection). Put the corrected copies under a rec- label of their own."
        )
    if pair := _one_of_each({name: "DIS3D" in kind if kind else None for name, kind in kinds.items()}):
        return [
            f"{pair[0]} is corrected for gradient distortion in 3D (DIS3D) and {pair[1]} in 2D (DIS2D), so they do "
            "not match far from the magnet's centre. Export them alike."
        ]
    return []


def normalisation_notes(sidecars: Sidecars) -> list[str]:
    """A warning if only some of the images are normalised."""
    if pair := _one_of_each({name: is_normalised(sidecar) for name, sidecar in sidecars.items()}):
        return [
            f"Only some images were normalised on the scanner (NORM or its like in ImageType or ImageTypeText): "
            f"{pair[0]} was, and {pair[1]} was not. What is computed from both will be biased. Export them alike."
        ]
    return []


def _philips_scale(sidecar: Mapping[str, Any]) -> float | None:
    """The stored values over the comparable floating-point ones, as far as the keys tell. None if not Philips."""
    slopes = [parse_number(sidecar.get(key)) for key in ("PhilipsScaleSlope", "PhilipsRescaleSlope")]
    if slopes == [None, None]:
        slopes = [parse_number(sidecar.get("PhilipsRWVSlope"))]
    if not any(slopes):
        return None
    return 1.0 if _flag(sidecar.get("UsePhilipsFloatNotDisplayScaling")) else math.prod(filter(None, slopes))


def scaling_notes(sidecars: Sidecars) -> list[str]:
    """A warning if Philips images hold display values on different scales."""
    scales = {name: scale for name, sidecar in sidecars.items() if (scale := _philips_scale(sidecar))}
    if not scales or math.isclose(min(scales.values()), max(scales.values()), rel_tol=SAME_SCALE):
        return []
    return [
        f"PhilipsScaleSlope or PhilipsRescaleSlope differs between {min(scales, key=scales.__getitem__)} and "
        f"{max(scales, key=scales.__getitem__)}, and UsePhilipsFloatNotDisplayScaling is not set for both, so their "
        "values may not be comparable. Convert with dcm2niix -p y."
    ]


def reconstruction_notes(sidecars: Sidecars) -> list[str]:
    """Every check on images whose values are compared. Raises InputError for what cannot be fitted together."""
    return [*distortion_notes(sidecars), *normalisation_notes(sidecars), *scaling_notes(sidecars)]


def calibration_notes(heads: Sidecars, bodies: Sidecars, corrected: Sidecars) -> list[str]:
    """Checks on RB1COR scans, and on the images that they correct. A body-coil scan is never normalised."""
    notes = [*distortion_notes({**heads, **bodies}), *normalisation_notes(heads)]
    notes += scaling_notes(heads) or scaling_notes(bodies)
    normalised = [name for name, sidecar in heads.items() if is_normalised(sidecar)]
    if any(map(is_normalised, corrected.values())):
        notes.append("RB1COR is applied to images that the scanner has normalised already (NORM); consider --rb1 none.")
    elif normalised:
        notes.append(
            f"{normalised[0]} was normalised on the scanner (NORM), so it does not show the coil's sensitivity, and "
            "the receive field stays in the images. Export the calibration scans without normalisation."
        )
    return notes
