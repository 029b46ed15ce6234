"""A transmit map that was computed elsewhere: where it was measured, and in which unit."""

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qmri.arrays import Mask
from bids_qmri.errors import InputError
from bids_qmri.imaging.foreground import foreground
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.morphology import erode
from bids_qmri.imaging.smooth import weighted_smooth

UNIT_SPELLINGS = {
    "percent": r"%.*|per ?cent.*|p\.? ?u\.?",
    "ratio": r"ratio|fraction.*|factor|1|1\.0",
    "tenths of a degree": r"(0?\.1|1/10|10|tenths?( of a)?) ?[x*]? ?(deg.*|°)|deci-?deg.*|(deg\w*|°) ?[x*/] ?10",
    "degrees": r"deg(ree)?s?\.?|°",
    "radians": r"rad(ian)?s?",
    "": r"|arbitrary.*|a\.? ?u\.?|n/a|none|unitless|dimensionless|relative|normali[sz]ed",
}
PLAUSIBLE_MEDIAN = (0.3, 2.0)  # as a ratio; wide, and yet no two of the units overlap
LEAST_LEVEL = 0.2  # of the median; lower values are the ringing or the noise of an empty background
EVENNESS = 0.04  # of its value, by which a field differs at most from its neighbours' median
RIM_DEVIATION = 0.05  # of the median, beyond which an outermost voxel is taken to be mixed with the background


@dataclass(frozen=True)
class MapUnit:
    """The unit in which a map is read, the value that stands for the nominal angle, and any warning."""

    name: str
    nominal: float
    notes: tuple[str, ...] = ()


def _own_object(values: Image) -> Mask:
    """Without an anatomical image, the object is where the map stands out and is locally even."""
    size = np.nan_to_num(values.data)
    roughness = ndimage.median_filter(abs(size - ndimage.median_filter(size, 3)), 3)
    even = roughness < EVENNESS * size
    return foreground(values.with_data(size * even)) if even.any() else size > 0


def measured_voxels(values: Image, inside: Mask | None) -> Mask:
    """The voxels of the object that hold a measurement. Zeros and NaN do not, nor voxels blended with them."""
    measured = (_own_object(values) if inside is None else inside) & (values.data > 0)
    if not measured.any():
        return measured
    # Weighted by value, so that a background of nearly zero within the object's mask has no say.
    ordered = np.sort(values.data[measured])
    level = ordered[np.searchsorted(np.cumsum(ordered, dtype=float), ordered.sum(dtype=float) / 2)]
    measured &= values.data > LEAST_LEVEL * level
    core = erode(measured)
    if not core.any():
        return measured
    expected = weighted_smooth(values, core, 2 * values.grid.voxel_size).data
    return core | (measured & (abs(values.data - expected) < RIM_DEVIATION * level))


def _stated_unit(units: str, source: str) -> str:
    for name, spellings in UNIT_SPELLINGS.items():
        if re.fullmatch(spellings, units.strip().lower()):
            return name
    raise InputError(
        f"{source}: Units is {units!r:.30}, which cannot be related to the nominal flip angle. Convert the map to "
        "percent of nominal, and write percent."
    )


def map_unit(median: float, units: str, flip_angle: float | None, source: str) -> MapUnit:
    """The unit of a map from its sidecar's `Units` and `FlipAngle` (radians), checked against its median."""
    stated = _stated_unit(units, source)
    nominal = {"ratio": 1.0, "percent": 100.0}
    if stated in ("degrees", "tenths of a degree", "radians"):
        if flip_angle is None:
            raise InputError(
                f"{source}: Units is {units!r:.30}, but no FlipAngle says which angle was meant. Add it to the "
                "sidecar, or give it with --metadata."
            )
        degrees = math.degrees(flip_angle)
        nominal = {"degrees": degrees, "tenths of a degree": 10 * degrees}
        nominal = {"radians": flip_angle} if stated == "radians" else nominal
    fitting = [name for name, value in nominal.items() if PLAUSIBLE_MEDIAN[0] < median / value < PLAUSIBLE_MEDIAN[1]]
    if not fitting:
        expected = f"which does not fit its Units, {units!r:.30}" if stated else "neither a ratio nor percent"
        raise InputError(
            f"{source} has a median of {median:.3g} in the object, {expected}. Convert it to percent of nominal, or "
            "give its Units and FlipAngle."
        )
    name, notes = fitting[0], []
    if stated and stated != name:
        notes.append(f"{source}: Units is {units!r:.30}, but with a median of {median:.3g} it was read as {name}.")
    if not stated and name == "percent" and flip_angle and abs(median - math.degrees(flip_angle)) < abs(median - 100):
        notes.append(
            f"{source} was read as percent, but its median of {median:.3g} is closer to its FlipAngle. If it holds "
            'degrees, set Units to "degree"; if not, to "percent".'
        )
    return MapUnit(name, nominal[name], tuple(notes))
