"""Detaching the fornix from the underside of the callosum.

Seen from a centre beneath the arch, the callosum is the outermost white matter on every ray, and its thickness changes
gradually from ray to ray. Where the fornix joins, the thickness jumps; that stretch is bridged from both sides.
"""

import numpy as np
from scipy import ndimage

from bids_qmri.anatomy.callosum.plane import PIXEL_MM

ANGLES = np.radians(np.arange(0, 180.1, 1.0))  # from the front, over the top
RAY_STEP = 0.25  # pixels
BEHIND_ROSTRUM = 0.27  # of the length from the front
SHORT_OF_BACK = np.radians(4)
CLEAR_MIDDLE = 0.15  # of the length to either side of the centre, where nothing below the arch is callosum
JUMP_SLOPE = 2.0  # thickness per distance along the arch
BRIDGE_SLACK = 0.12  # a flank that falls this much faster than the bridge is still fornix
SPLENIUM, SPLENIUM_SLOPE = 0.92, 0.6  # behind this share of the length, only a flank this steep is fornix
LOOK_AHEAD_MM = 8.0
HANGING_MM = 2.0
NEAR_RAYS = 6
GRAZING_RAYS = 2  # may leave and re-enter the arch at a step in its upper surface, which is no gap above a fornix


def baseline_centre(mask: np.ndarray) -> np.ndarray:
    """The point midway between front and back, level with the mean of the bottoms of genu and splenium."""
    forward, up = np.nonzero(mask)
    fifth = np.ptp(forward) / 5
    bottoms = up[forward >= forward.max() - fifth].min(), up[forward <= forward.min() + fifth].min()
    return np.array([(forward.min() + forward.max()) / 2, np.mean(bottoms)])


def _bridge(thickness: np.ndarray, along: np.ndarray, hanging: np.ndarray, in_splenium: np.ndarray) -> np.ndarray:
    """The thickness with each jump, and the bump that it belongs to, replaced by a straight line.

    Only jumps where something is `hanging` count, since a notch in the callosum makes jumps too.
    """
    thickness, look = thickness.copy(), LOOK_AHEAD_MM / PIXEL_MM
    for jump in np.flatnonzero(hanging[:-2]).tolist():
        start, stop = jump, jump + 2
        if abs(thickness[stop] - thickness[start]) < JUMP_SLOPE * (along[stop] - along[start]):
            continue
        while True:
            slope = (thickness[stop] - thickness[start]) / (along[stop] - along[start])
            beyond = np.maximum(along[start] - along, along - along[stop])
            below = thickness[start] + slope * (along - along[start]) - thickness - BRIDGE_SLACK * beyond
            below[(beyond <= 0) | (beyond > look)] = 0
            steep = thickness < thickness[stop] - SPLENIUM_SLOPE * beyond
            below[stop:] *= (steep | ~in_splenium)[stop:]
            if below.max() <= 0:
                break
            start, stop = min(start, int(below.argmax())), max(stop, int(below.argmax()))
        line = np.interp(along[start:stop], along[[start, stop]], thickness[[start, stop]])
        thickness[start:stop] = np.minimum(thickness[start:stop], line)
    return thickness


def detach_fornix(mask: np.ndarray, fraction: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """The mask without whatever hangs from the arch or lies beneath it, and each pixel's height above a cut.

    The height is in pixels, and NaN on rays where nothing was cut.
    """
    centre = baseline_centre(mask)
    columns = np.flatnonzero(mask.any(1))
    length = max(float(np.ptp(columns)), 1.0)
    radii = np.arange(0, length, RAY_STEP)
    rays = centre[:, None, None] + np.stack([np.cos(ANGLES), np.sin(ANGLES)])[..., None] * radii
    inside = ndimage.map_coordinates(fraction * ndimage.binary_dilation(mask), rays, order=1) >= threshold
    outer = np.where(inside, radii, 0).max(1)
    inner = np.where(~inside & (radii < outer[:, None]), radii, 0).max(1)
    inner = ndimage.grey_opening(inner, GRAZING_RAYS + 1, mode="nearest")
    from_front = (columns[-1] - centre[0] - outer * np.cos(ANGLES)) / length
    whole = ndimage.binary_erosion(outer > 0.7 * ndimage.median_filter(outer, 61), iterations=NEAR_RAYS, border_value=1)
    searched = whole & (from_front > BEHIND_ROSTRUM) & (ANGLES[from_front.argmax()] - SHORT_OF_BACK > ANGLES)
    if searched.sum() < 10:
        return mask, np.full(mask.shape, np.nan)
    angles, inner = ANGLES[searched], inner[searched]
    outer = np.polynomial.Chebyshev.fit(angles, outer[searched], 6)(angles)  # free of the voxels' steps
    innermost = radii[inside[searched].argmax(1)]
    hanging = innermost < np.maximum(inner, ndimage.median_filter(inner, 51, mode="nearest")) - HANGING_MM / PIXEL_MM
    hanging = ndimage.binary_dilation(hanging, iterations=NEAR_RAYS)
    along = np.cumsum(np.maximum(outer, 1) * np.gradient(angles))
    bridged = outer - _bridge(outer - inner, along, hanging, from_front[searched] > SPLENIUM)
    cut = ndimage.binary_dilation(bridged > inner + RAY_STEP)
    forward, up = np.indices(mask.shape) - centre[:, None, None]
    angle, radius = np.arctan2(up, forward), np.hypot(up, forward)
    limit = np.where(cut, bridged, inner - 1)  # a pixel's grace where nothing is cut
    beneath = radius < np.interp(angle, angles, limit, left=0, right=0)
    beneath |= (
        (abs(forward) < CLEAR_MIDDLE * length)
        & ((angle < angles[0]) | (angle > angles[-1]))
        & (radius < np.median(bridged))
    )
    pieces, _ = ndimage.label(mask & ~beneath)
    on_arch = (radius > np.interp(angle, angles, bridged)) & (angle >= angles[0]) & (angle <= angles[-1])
    at_ends = abs(forward) > 0.4 * length
    kept = np.isin(pieces, pieces[(on_arch | at_ends) & (pieces > 0)])
    height = radius - np.interp(angle, angles, np.where(cut, bridged, np.nan), left=np.nan, right=np.nan)
    return (kept if kept.any() else mask), height
