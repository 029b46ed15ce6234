"""The median line of a section, its two surfaces, and the thickness between them. Lengths are in pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.special import erf
from skimage.graph import MCP_Geometric, route_through_array
from skimage.measure import find_contours

from bids_qmri.anatomy.callosum.fornix import baseline_centre
from bids_qmri.anatomy.callosum.plane import PIXEL_MM
from bids_qmri.anatomy.callosum.section import Section

SURFACES = ("upper", "lower", "median")
SPACINGS = ("angle", "distance", "area")
LINE_SMOOTHING = 4.0
CHORD_STEPS = np.arange(0.25, 70, 0.5)
CHORD_TURNS = np.radians(np.arange(-30, 31, 10))
TIP_PIXELS = 6  # where the two surfaces meet, and so are not each other's opposite
BLUR_VOXELS = 0.5  # standard deviation of averaging over a voxel and then interpolating linearly
HOOK_PREFERENCE = 0.7  # of two far points in front, the one further back is the rostrum's tip
END_WIDENING = 0.45  # growth of the inscribed radius along a path that is still leaving a corner or a cap


@dataclass(frozen=True, eq=False)
class Shape:
    """`line` runs from the rostrum to the splenium in even steps.

    `thickness` and `across`, the unit vector along which it was taken, have one row for each of SURFACES and one column
    for each point of the line; the thickness is NaN in a gap. `nearest` is each pixel's closest point of the line.
    """

    line: np.ndarray
    thickness: np.ndarray
    across: np.ndarray
    outlines: list[np.ndarray]
    nearest: np.ndarray
    inner_bend: np.ndarray | None

    def extreme(self, sign: int) -> np.ndarray:
        """The front (1) or the back (-1) of the outline."""
        points = np.concatenate(self.outlines)
        reach = sign * points[:, 0]
        return np.array([sign * reach.max(), points[reach > reach.max() - 0.25, 1].mean()])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def _at(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0), order=1, output=float)


def _evenly(line: np.ndarray, smoothing: float = 0) -> np.ndarray:
    """The line in steps of about a pixel, optionally smoothed with its ends held."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    steps = np.linspace(0, along[-1], max(int(along[-1]) + 1, 3))
    line = np.stack([np.interp(steps, along, coordinate) for coordinate in line.T], 1)
    if not smoothing:
        return line
    pad = int(4 * smoothing)
    padded = np.pad(line, ((pad, pad), (0, 0)), "reflect", reflect_type="odd")
    return ndimage.gaussian_filter1d(padded, smoothing, axis=0)[pad:-pad]


def _normals(line: np.ndarray) -> np.ndarray:
    """Unit vectors towards the upper surface."""
    return _unit(np.gradient(line, axis=0))[:, ::-1] * [1, -1]


def _reach(weights: np.ndarray, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The fractions summed from each point outwards. Once outside they may only fall, so no other part is counted."""
    values = _at(weights, points[..., None, :] + directions[..., None, :] * CHORD_STEPS[:, None])
    least = np.minimum.accumulate(values, axis=-1)
    return np.where(least < 0.3, least, values).sum(-1) * (CHORD_STEPS[1] - CHORD_STEPS[0])


def _joined(section: Section) -> np.ndarray:
    """The core, with thin bridges between its pieces."""
    core = section.core
    if section.pieces == 1:
        return core
    pixels = np.argwhere(core)
    cost = np.where(core, 1 / np.maximum(ndimage.distance_transform_edt(core), 1), 20)
    path, _ = route_through_array(cost, tuple(pixels[-1]), tuple(pixels[0]))
    bridge = np.zeros_like(core)
    bridge[tuple(np.transpose(path))] = True
    labels, _ = ndimage.label(core | ndimage.binary_dilation(bridge & ~core, iterations=3))
    return labels == labels[tuple(pixels[0])]


def _ridge(support: np.ndarray) -> np.ndarray:
    """The path along the middle of a shape between its two far ends, without the turns into their corners."""
    radius, pixels = ndimage.distance_transform_edt(support), np.argwhere(support)
    middle = pixels[:, 0] == (pixels[0, 0] + pixels[-1, 0]) // 2
    distance, _ = MCP_Geometric(np.where(support, 1.0, -1)).find_costs([tuple(pixels[middle][-1])])
    reach, ahead = distance[support], pixels[:, 0] - pixels[middle][0, 0]
    reach = reach - HOOK_PREFERENCE * np.maximum(ahead, 0)
    front, back = (tuple(pixels[np.argmax(np.where(side, reach, -np.inf))]) for side in (ahead >= 0, ahead < 0))
    path, _ = route_through_array(np.where(support, 1 / np.maximum(radius, 1) ** 2, -1), front, back)
    line = _evenly(np.array(path, float), 2.0)
    widening = np.gradient(ndimage.gaussian_filter1d(_at(radius, line), 1.5, mode="nearest"))
    ends = []
    for growth, radii in ((widening, _at(radius, line)), (-widening[::-1], _at(radius, line[::-1]))):
        clear = 2 + int(np.argmax(growth[2:] < END_WIDENING))
        ends.append(min(clear + int(radii[clear] / 3), len(line) // 3))
    return line[ends[0] : len(line) - ends[1]]


def _centred(line: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The line moved to the middle of its chords, gently, since chords cross each other in the genu."""
    for _ in range(2):
        normals = _normals(line)
        shift = np.clip((_reach(weights, line, normals) - _reach(weights, line, -normals)) / 2, -1, 1)
        line = _evenly(line + ndimage.gaussian_filter1d(shift, LINE_SMOOTHING)[:, None] * normals, LINE_SMOOTHING / 2)
    return line


def _median_line(support: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centred ridge, carried on at both ends to the outline, which it meets squarely where that is flat."""
    line, filled = _centred(_evenly(_ridge(support), LINE_SMOOTHING), weights), support.astype(float)
    ends, span = line[[0, -1]], min(6, len(line) - 1)
    outwards = _unit(ends - line[[span, -1 - span]])
    slopes = np.gradient(ndimage.gaussian_filter(np.maximum(weights, filled / 2), LINE_SMOOTHING / 2))

    def meet(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tips = ends + directions * np.maximum(_reach(filled, ends, directions), 0.01)[:, None]
        return tips, -_unit(np.stack([_at(slope, tips) for slope in slopes], 1))

    straight_on, normal = meet(outwards)
    square_on, normal_there = meet(normal)
    flat = ((normal * normal_there).sum(1) > 0.995) & ((normal * outwards).sum(1) > 0.8)
    tips = np.where(flat[:, None], square_on, straight_on)
    return _evenly(np.vstack([tips[0], line, tips[1]]), 1.0)


def _contours(mask: np.ndarray, weights: np.ndarray, level: float) -> list[np.ndarray]:
    field = np.where(mask, np.maximum(weights, level + 0.01), weights * ndimage.binary_dilation(mask, iterations=2))
    return [contour - 1 for contour in find_contours(np.pad(field, 1), level)]


def _inner_bend(support: np.ndarray) -> np.ndarray | None:
    """The foremost point of the hollow between body and rostrum, or None if the front does not curl back."""
    columns = np.flatnonzero(support.any(1))
    front = support[columns[-(2 * len(columns) // 5) :]]
    hollow = ~front & np.maximum.accumulate(front, 1) & np.maximum.accumulate(front[:, ::-1], 1)[:, ::-1]
    labels, count = ndimage.label(hollow)
    if not count:
        return None
    pixels = np.argwhere(labels == 1 + np.bincount(labels[hollow] - 1).argmax())
    return pixels[pixels[:, 0] == pixels[-1, 0]].mean(0) + np.array([columns[-len(front)] + 0.5, 0])


def _end_coverage(on_line: np.ndarray, chords: np.ndarray, voxel: float) -> np.ndarray:
    """The share of each chord's sum that is left where blur carries the rest out through an end of the callosum.

    Blur across the line keeps the sum, but blur along it scales the sum and the fraction on the line alike. So the
    share is that fraction, over what a band this thick has there, relative to the first point clear of the end.
    """
    blur = BLUR_VOXELS * voxel
    filled = np.maximum(on_line, 1e-6) / erf(np.maximum(chords, 1e-6) / (np.sqrt(8) * blur))
    reach, points = min(int(np.ceil(3 * blur)), len(chords) // 2), np.arange(len(chords))
    return np.clip(filled / filled[np.clip(points, reach, len(chords) - 1 - reach)], 0.5, 1)


def _without_ripple(thickness: np.ndarray, voxel: float) -> np.ndarray:
    """Thickness smoothed over a voxel's length, at which an oblique border ripples. Tips and gaps are left alone."""
    inner = np.isfinite(thickness)
    inner[:, : round(voxel)] = inner[:, thickness.shape[1] - round(voxel) :] = False
    total, share = (ndimage.gaussian_filter1d(each, voxel) for each in (np.where(inner, thickness, 0), inner * 1.0))
    return np.where(inner, total / np.maximum(share, 1e-9), thickness)


def describe_shape(section: Section) -> Shape:
    """Median line and thickness. From the line it is the shortest chord; from a surface, the way to the other one."""
    support, weights = _joined(section), section.weights
    line = _median_line(support, weights)
    normals, points = _normals(line), np.arange(len(line))
    turned = np.arctan2(normals[:, 1], normals[:, 0])[:, None] + CHORD_TURNS
    fan = np.stack([np.cos(turned), np.sin(turned)], -1)
    up, down = _reach(weights, line[:, None], fan), _reach(weights, line[:, None], -fan)
    from_tip = np.minimum(points, points[::-1])[:, None]
    through_tip = abs(np.tan(CHORD_TURNS)) * (up + down).max(1, keepdims=True) > from_tip + 1e-6
    chords = np.where(through_tip, np.inf, (up + down) * (1 + 0.1 * CHORD_TURNS**2))  # ties go to the normal
    best = points, chords.argmin(1)
    upper, lower = line + up[best][:, None] * fan[best], line - down[best][:, None] * fan[best]
    thickness, across = [], []
    for start, other in ((upper, lower), (lower, upper)):
        opposite = _evenly(other[TIP_PIXELS:-TIP_PIXELS] if len(other) > 4 * TIP_PIXELS else other, 1.0)
        end = np.where(from_tip > TIP_PIXELS, opposite[KDTree(opposite).query(start)[1]], other)
        middle, direction = (start + end) / 2, _unit(np.where(start == end, normals, start - end))
        thickness.append(_reach(weights, middle, direction) + _reach(weights, middle, -direction))
        across.append(direction)
    in_gap = (_at(section.core.astype(float), line) == 0) & (section.pieces > 1)
    nearest = np.full(weights.shape, -1)
    nearest[weights > 0] = KDTree(line).query(np.argwhere(weights > 0))[1]
    voxel, median = section.voxel_mm / PIXEL_MM, (up + down)[best]
    whole = np.array([*thickness, median]) / _end_coverage(_at(weights, line), median, voxel)
    return Shape(
        line,
        _without_ripple(np.where(in_gap, np.nan, whole), voxel),
        np.array([*across, fan[best]]),
        _contours(section.core, weights, min(section.threshold, 0.5)),
        nearest,
        _inner_bend(support),
    )


def spaced_points(section: Section, shape: Shape, count: int, centroid: str) -> dict[str, np.ndarray]:
    """For each of SPACINGS, the middles of `count` equal shares, as fractional indices into the median line."""
    baseline, mass = baseline_centre(section.core), np.array(ndimage.center_of_mass(section.weights))
    centre = {"midpoint": baseline, "mass": mass, "safe": np.array([mass[0], baseline[1]])}[centroid]
    forward, up = (shape.line - centre).T
    indices, counted = np.arange(len(shape.line)), shape.nearest >= 0
    areas = np.bincount(shape.nearest[counted], section.weights[counted], len(indices))
    progress = (np.maximum.accumulate(np.unwrap(np.arctan2(up, forward))), indices, np.cumsum(areas) - areas / 2)
    shares = (np.arange(count) + 0.5) / count
    return {
        name: np.interp(each[0] + shares * (each[-1] - each[0]), each, indices)
        for name, each in zip(SPACINGS, progress, strict=True)
    }
