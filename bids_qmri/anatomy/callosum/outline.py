"""The shape of an outline: the width of its arch, and what sticks out of it. Masks run forwards, then upwards."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from bids_qmri.anatomy.callosum.plane import PIXEL_MM
from bids_qmri.arrays import Mask

END_SHARE = 0.15  # of the length, for the genu and for the splenium
STRAND_RADIUS_MM = 1.75  # a vessel is thinner, and the callosum's ends are thicker
BEYOND_HULL_MM = 2.5
ROSTRUM_FROM_MM = 10.0  # behind the front


def opened(mask: Mask, radius: float) -> Mask:
    """What discs of `radius` pixels can cover within the mask."""
    centres = ndimage.distance_transform_edt(mask) >= radius
    return mask & (ndimage.distance_transform_edt(~centres) <= radius) if centres.any() else centres


def bottleneck(mask: Mask) -> float:
    """The radius in pixels of the largest disc that can travel from genu to splenium; 0 if none can."""
    columns = np.flatnonzero(mask.any(1))
    end = round(END_SHARE * np.ptp(columns))
    depth = ndimage.distance_transform_edt(mask)
    radius = 0.0
    for trial in np.arange(1, depth.max(), 0.5):
        parts, _ = ndimage.label(depth >= trial, np.ones((3, 3)))
        if not np.intersect1d(parts[: columns[0] + end + 1], parts[columns[-1] - end :]).any():
            break
        radius = float(trial)
    return radius


def protruding_mm2(mask: Mask) -> float:
    """The area of thin strands that stand out from the arch, other than the rostrum."""
    thick = opened(mask, STRAND_RADIUS_MM / PIXEL_MM)
    if not thick.any():
        return 0.0
    pieces, _ = ndimage.label(thick, np.ones((3, 3)))
    strands, _ = ndimage.label(mask & ~thick, np.ones((3, 3)))
    body = thick.copy()
    for number in range(1, strands.max() + 1):  # one that joins two thick parts is a thin stretch of the body
        if len(np.unique(pieces[ndimage.binary_dilation(strands == number, np.ones((3, 3))) & thick])) > 1:
            body |= strands == number
    inner, outer = np.argwhere(body), np.argwhere(mask & ~body)
    sides = ConvexHull(inner, qhull_options="QJ").equations
    beyond_mm = (outer @ sides[:, :2].T + sides[:, 2]).max(1) * PIXEL_MM
    front = inner[:, 0].max()
    genu_height = inner[inner[:, 0] == front, 1].mean()
    tips = (outer[:, 0] < front - ROSTRUM_FROM_MM / PIXEL_MM) & (outer[:, 1] < genu_height)
    return float(np.count_nonzero((beyond_mm > BEYOND_HULL_MM) & ~tips)) * PIXEL_MM**2
