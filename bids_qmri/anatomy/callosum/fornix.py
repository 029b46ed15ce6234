"""Detaching the fornix from the underside of the callosum.

Seen from a centre beneath the arch, the callosum is the outermost white matter on every ray, and its thickness changes
gradually from ray to ray. Where the fornix joins, the thickness jumps; that stretch is bridged from both sides.
"""

import numpy as np
from scipy import ndimage

from bids_qmri.anatomy.callosum.plane import PIXEL_MM

ANGLES = np.radians(np.arange(0, 180.1, 1.0))  # from the front, over the top
RAY_STEP = 0.25  # pixels
SEARCHED = (0.27, 0.92)  # of the length from the front: behind the rostrum, and short of the splenium's end
CLEAR_MIDDLE = 0.15  # of the length to either side of the centre, where nothing below the arch is callosum
JUMP_SLOPE = 2.0  # thickness per distance along the arch
BRIDGE_SLACK = 0.12  # a flank that falls this much faster than the bridge is still fornix
LOOK_AHEAD_MM = 8.0


def baseline_centre(mask: np.ndarray) -> np.ndarray:
    """The point midway between front and back, level with the mean of the bottoms of genu and splenium."""
    forward, up = np.nonzero(mask)
    fifth = np.ptp(forward) / 5
    bottoms = up[forward >= forward.max() - fifth].min(), up[forward <= forward.min() + fifth].min()
    return np.array([(forward.min() + forward.max()) / 2, np.mean(bottoms)])


def _bridge(thickness: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The thickness with each jump, and the bump that it belongs to, replaced by a straight line."""
    thickness, look = thickness.copy(), LOOK_AHEAD_MM / PIXEL_MM
    for jump in range(len(along) - 2):
        start, stop = jump, jump + 2
        if abs(thickness[stop] - thickness[start]) < JUMP_SLOPE * (along[stop] - along[start]):
            continue
        while True:
            slope = (thickness[stop] - thickness[start]) / (along[stop] - along[start])
            beyond = np.maximum(along[start] - along, along - along[stop])
            below = thickness[start] + slope * (along - along[start]) - thickness - BRIDGE_SLACK * beyond
            below[(beyond <= 0) | (beyond > look)] = 0
            if below.max() <= 0:
                break
            start, stop = min(start, int(below.argmax())), max(stop, int(below.argmax()))
        line = np.interp(along[start:stop], along[[start, stop]], thickness[[start, stop]])
        thickness[start:stop] = np.minimum(thickness[start:stop], line)
    return thickness


def detach_fornix(mask: np.ndarray, fraction: np.ndarray, threshold: float) -> np.ndarray:
    """The mask without whatever hangs from the arch or lies beneath it."""
    centre = baseline_centre(mask)
    columns = np.flatnonzero(mask.any(1))
    length = max(float(np.ptp(columns)), 1.0)
    radii = np.arange(0, length, RAY_STEP)
    rays = centre[:, None, None] + np.stack([np.cos(ANGLES), np.sin(ANGLES)])[..., None] * radii
    inside = ndimage.map_coordinates(fraction * ndimage.binary_dilation(mask), rays, order=1) >= threshold
    outer = np.where(inside, radii, 0).max(1)
    inner = np.where(~inside & (radii < outer[:, None]), radii, 0).max(1)
    from_front = (columns[-1] - centre[0] - outer * np.cos(ANGLES)) / length
    searched = (outer > 0) & (from_front > SEARCHED[0]) & (from_front < SEARCHED[1])
    if searched.sum() < 10:
        return mask
    angles, outer, inner = ANGLES[searched], outer[searched], inner[searched]
    along = np.cumsum(outer) * ANGLES[1]
    bridged = outer - _bridge(outer - inner, along)
    forward, up = np.indices(mask.shape) - centre[:, None, None]
    angle, radius = np.arctan2(up, forward), np.hypot(up, forward)
    limit = np.where(bridged > inner + RAY_STEP, bridged, inner - 1)  # a pixel's grace where nothing is cut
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
    return kept if kept.any() else mask
