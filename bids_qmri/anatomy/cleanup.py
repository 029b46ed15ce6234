"""From the classes of single voxels to a brain: no dura or islands around it, and no holes in it."""

import numpy as np

from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.imaging.morphology import dilate, erode, fill_holes, largest_component
from bids_qmri.models.tissue_mixture import CSF, GM, OTHER, WM

LEAST_FRACTION = 1e-3
CLOSING_MM = 4.0  # radius of the sulci and cisterns that the brain mask spans
SURROUNDING_FLUID_MM = 3.0


def clean_up(
    fractions: FloatArray, interior: Mask, imaged: Mask, voxel_mm: float, cleanup: str
) -> tuple[list[FloatArray], Mask]:
    """GM, WM and CSF without the sheets and islands that are not brain, and the brain mask.

    `interior` is brain whatever it looks like, such as a wide ventricle. There, and in any `imaged` hole, what the
    mixture took for bone or air is CSF.
    """
    grey, white, fluid = (np.ascontiguousarray(fractions[..., index]) for index in (GM, WM, CSF))

    def steps(mm: float) -> int:
        return max(1, round(mm / voxel_mm))

    solid = grey + white > 0.5
    if cleanup != "none":
        thinness = steps(1.5 if cleanup == "light" else 3.0)
        core = largest_component(erode(solid, thinness) | (white > 0.5) & erode(solid))
        solid = dilate(core, thinness + steps(2.0 if cleanup == "light" else 1.0), within=solid)
    margin = steps(CLOSING_MM)
    closed = erode(dilate(np.pad(solid, margin + 1), margin), margin)[(slice(margin + 1, -margin - 1),) * 3]
    hull = fill_holes(closed | interior)
    inner = erode(hull, margin) | interior
    if cleanup != "none":
        kept = dilate(solid) | inner
        grey, white = grey * kept, white * kept
    fluid += fractions[..., OTHER] * (inner & imaged)
    classified = grey + white + fluid > 0.5
    brain = fill_holes(dilate(hull, steps(SURROUNDING_FLUID_MM), within=classified))
    holes = fill_holes(brain & classified) & ~classified & imaged
    fluid[holes] = 1 - grey[holes] - white[holes]
    near = dilate(brain)
    return [np.where(near & (each > LEAST_FRACTION), np.minimum(each, 1), 0) for each in (grey, white, fluid)], brain
