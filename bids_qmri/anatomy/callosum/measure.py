"""All measures of one callosum, averaged over the midline and the slices beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_qmri.anatomy.callosum.outline import protruding_mm2
from bids_qmri.anatomy.callosum.partitions import Part, Scheme, load_schemes, partition
from bids_qmri.anatomy.callosum.plane import PIXEL_MM, Planes, lay_planes
from bids_qmri.anatomy.callosum.sampling import Samples, cut_values, interior, statistics
from bids_qmri.anatomy.callosum.section import Section, find_section
from bids_qmri.anatomy.callosum.shape import SPACINGS, SURFACES, Shape, describe_shape, spaced_points
from bids_qmri.imaging.image import Image
from bids_qmri.settings.callosum import CallosumSettings

Row = dict[str, Any]
SIDE_TOLERANCE = 0.2  # of the midline's area
PLAUSIBLE_AREA_MM2 = (300, 1300)  # in MNI space
THICKEST_MM = 22.0
LARGEST_APPENDAGE_MM2 = 3.0
LEAST_INTERIOR_FRACTION = 0.85
FLAGS = {
    "not_found": "No corpus callosum was found on the midline, so nothing was measured.",
    "threshold_lowered": "The callosum was too short or in pieces at the first threshold, which was lowered.",
    "fragmented": "The callosum is in pieces: parts may be missing, or other tissue counted. Check its outline.",
    "too_short": "The callosum is shorter than --callosum-min-length, so its partitions may be misplaced.",
    "truncated": "The callosum reaches the edge of the image or of the searched region.",
    "implausible_size": "The callosum's area or thickness is implausible for an adult. Check its outline.",
    "not_detached": "Something lies along the callosum, such as a vessel or the fornix, and could not be cut off "
    "without harming the body. Area and thickness are too large there.",
    "appendage": "A thin strand, such as a vessel, stands out from the callosum and was counted. Check its outline.",
    "faint": "The white matter fraction inside the callosum is well below 1, which lowers area and thickness.",
    "slices_dropped": "Slices beside the midline were left out, since their callosum is unlike the midline's.",
    "sparse_samples": "Some partitions of the callosum hold no pure voxel of a sampled map; their values are n/a.",
}
HEADLINES = ("area_mm2", "length_mm", "mean_thickness_mm")


@dataclass(frozen=True, eq=False)
class Slice:
    """What was found on the plane `index`."""

    index: int
    section: Section
    shape: Shape
    parts: dict[str, list[Part]]
    samples: dict[str, Samples]


@dataclass(frozen=True, eq=False)
class Callosum:
    """Measures in native space unless named `mni`. `slices` starts with the midline, and is empty if none was found."""

    planes: Planes
    fractions: np.ndarray
    schemes: dict[str, Scheme]
    flags: list[str]
    summary: Row
    slices: list[Slice] = field(default_factory=list)
    profile: list[Row] = field(default_factory=list)
    partitions: list[Row] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """A sentence for each flag."""
        return [self._size_warning() if flag == "implausible_size" else FLAGS[flag] for flag in self.flags]

    def _size_warning(self) -> str:
        area = self.summary["area_mni_mm2"]
        if area <= PLAUSIBLE_AREA_MM2[0]:
            found = f"has only {area:.0f} mm² in MNI space: it is very thin, or a part was missed"
        elif area >= PLAUSIBLE_AREA_MM2[1]:
            found = f"has {area:.0f} mm² in MNI space, so other white matter was probably counted"
        else:
            found = f"is over {THICKEST_MM:g} mm thick in one place, where other white matter has probably joined it"
        return f"The callosum {found}. Check its outline."

    def labels(self, scheme: str) -> Image:
        """A scheme's partitions in MNI space, numbered from 1."""
        labels = np.zeros(self.planes.grid.shape, np.uint8)
        for each in self.slices:
            shares = [part.share for part in each.parts[scheme]]
            labels[each.index] = (1 + np.argmax(shares, axis=0)) * (each.section.core | (each.section.weights >= 0.5))
        return Image(labels, self.planes.grid.affine)

    def weights(self) -> Image:
        """The fraction of each pixel that was counted as callosum, in MNI space."""
        weights = np.zeros(self.planes.grid.shape, np.float32)
        for each in self.slices:
            weights[each.index] = each.section.weights
        return Image(weights, self.planes.grid.affine)


def _mean(values: Any, weights: Any = 1.0) -> float:
    """The weighted mean of the finite values, or NaN."""
    values = np.asarray(values, float)
    weights = np.isfinite(values) * weights
    return float((np.nan_to_num(values) * weights).sum() / weights.sum()) if weights.sum() > 0 else np.nan


def _averaged(rows: Sequence[Row]) -> Row:
    """The slices' rows as one: floats are averaged, and keys that name the row are kept."""
    return {key: _mean([row[key] for row in rows]) if isinstance(v, float) else v for key, v in rows[0].items()}


def _thickness(shape: Shape, planes: Planes) -> dict[str, np.ndarray]:
    """Each thickness column along the median line, in mm."""
    mni = shape.thickness * PIXEL_MM
    spaces = {"mm": mni * planes.width_scale(shape.across), "mni_mm": mni}
    return {f"thickness_{s}_{unit}": rows[n] for unit, rows in spaces.items() for n, s in enumerate(SURFACES)}


def _summary(each: Slice, planes: Planes) -> Row:
    front, back = each.shape.extreme(1), each.shape.extreme(-1)
    length, thickness = float(front[0] - back[0]) * PIXEL_MM, _thickness(each.shape, planes)
    row = {
        "area_mm2": each.section.area_mm2 * planes.area_scale,
        "length_mm": length * float(planes.length_scale(np.array([1.0, 0]))),
        "mean_thickness_mm": _mean(thickness["thickness_median_mm"]),
        "median_line_mm": float(planes.length_scale(np.diff(each.shape.line, axis=0)).sum()) * PIXEL_MM,
        "area_mni_mm2": each.section.area_mm2,
        "length_mni_mm": length,
        "mean_thickness_mni_mm": _mean(thickness["thickness_median_mni_mm"]),
        "detached_mni_mm2": each.section.fornix_mm2,
    }
    for name, point in (("front", front), ("back", back)):
        _, row[f"{name}_y_mni"], row[f"{name}_z_mni"] = planes.to_mni(each.index, point)
    return row


def _profile(each: Slice, planes: Planes, settings: CallosumSettings) -> list[Row]:
    shape, rows = each.shape, []
    _, y, z = planes.to_mni(each.index, shape.line).T
    along = {"y_mni": y, "z_mni": z} | _thickness(shape, planes)
    spaced = spaced_points(each.section, shape, settings.callosum_points, settings.callosum_centroid)
    for spacing in SPACINGS:
        columns = {name: np.interp(spaced[spacing], np.arange(len(y)), values) for name, values in along.items()}
        columns |= {name: samples.along(shape.nearest, spaced[spacing]) for name, samples in each.samples.items()}
        for n in range(settings.callosum_points):
            rows.append({"spacing": spacing, "point": n + 1} | {name: float(v[n]) for name, v in columns.items()})
    return rows


def _part(each: Slice, part: Part, planes: Planes) -> Row:
    area = float((part.share * each.section.weights).sum()) * PIXEL_MM**2
    on_line = ndimage.map_coordinates(part.share, each.shape.line.T, order=1)
    row = {"area_mm2": area * planes.area_scale, "area_mni_mm2": area}
    row |= {name: _mean(values, on_line) for name, values in _thickness(each.shape, planes).items()}
    return row | {"front_y_mni": planes.forward_mm(part.front), "back_y_mni": planes.forward_mm(part.back)}


def _pooled(slices: Sequence[Slice], shares: Sequence[np.ndarray]) -> Row:
    """Statistics of each map over the slices' pixels together."""
    row: Row = {}
    for name in slices[0].samples:
        values = np.concatenate([each.samples[name].within(share) for each, share in zip(slices, shares, strict=True)])
        row |= {f"{name}_{statistic}": value for statistic, value in statistics(values).items()}
    return row


def _partitions(slices: Sequence[Slice], schemes: Mapping[str, Scheme], planes: Planes) -> list[Row]:
    return [
        {"scheme": scheme, "index": n + 1, "name": name}
        | _averaged([_part(each, each.parts[scheme][n], planes) for each in slices])
        | _pooled(slices, [each.parts[scheme][n].share for each in slices])
        for scheme in schemes
        for n, name in enumerate(schemes[scheme].names)
    ]


def _traced_slice(white_matter: Image) -> float | None:
    """The x of the one sagittal slice near the midline that holds all of a tracing, if there is one."""
    if not 0 < np.count_nonzero(white_matter.data > 0) < 100_000:
        return None
    x = apply_affine(white_matter.affine, np.argwhere(white_matter.data > 0))[:, 0]
    return float(x.mean()) if np.ptp(x) < 0.01 and abs(x.mean()) < 5 else None


def _flags(slices: Sequence[Slice], unseen: np.ndarray, summary: Row, settings: CallosumSettings) -> dict[str, bool]:
    section = slices[0].section
    return {
        "threshold_lowered": min(each.section.threshold for each in slices) < settings.callosum_threshold,
        "fragmented": section.pieces > settings.callosum_pieces,
        "too_short": summary["length_mni_mm"] < settings.callosum_min_length,
        "truncated": (ndimage.binary_dilation(unseen, border_value=1) & section.core).any(),
        "implausible_size": not PLAUSIBLE_AREA_MM2[0] < summary["area_mni_mm2"] < PLAUSIBLE_AREA_MM2[1]
        or (slices[0].shape.thickness[-1] * PIXEL_MM > THICKEST_MM).any(),
        "not_detached": any(each.section.cut_refused for each in slices),
        "appendage": max(protruding_mm2(each.section.core) for each in slices) > LARGEST_APPENDAGE_MM2,
        "faint": np.percentile(section.weights[section.core], 75) < LEAST_INTERIOR_FRACTION,
    }


def measure_callosum(
    white_matter: Image,
    settings: CallosumSettings | None = None,
    to_template: np.ndarray | None = None,
    maps: Mapping[str, Image] | None = None,
    csf: Image | None = None,
) -> Callosum:
    """Measure the callosum in white matter fractions (0 to 1) and sample `maps` along it.

    All images are placed in MNI space; `Image.moved` does that for native ones without interpolating. `to_template`,
    the 4x4 affine from native to MNI millimetres, scales the measures back to native space.
    """
    settings, maps = settings or CallosumSettings(), maps or {}
    schemes, traced = load_schemes(settings.callosum_partitions), _traced_slice(white_matter)
    middle = settings.callosum_side_slices if traced is None else 0
    planes = lay_planes(settings, np.eye(4) if to_template is None else to_template, traced or 0.0, middle)
    seen = planes.cut(white_matter)
    fractions = np.clip(np.nan_to_num(seen), 0, 1)
    sections = [find_section(plane, planes.in_box, planes.voxel_mm(white_matter), settings) for plane in fractions]
    if (midline := sections[middle]) is None:
        return Callosum(planes, fractions, schemes, ["not_found"], dict.fromkeys((*HEADLINES, "threshold")))

    how = (white_matter, csf, planes, settings.callosum_purity, settings.callosum_detrend)
    values = {name: cut_values(image, *how) for name, image in maps.items()}
    pure = planes.cut(white_matter, 0) >= settings.callosum_purity
    slices = []
    for index, section in sorted(enumerate(sections), key=lambda each: abs(each[0] - middle)):
        if (
            section
            and section.pieces <= midline.pieces
            and abs(section.area_mm2 / midline.area_mm2 - 1) < SIDE_TOLERANCE
        ):
            shape = describe_shape(section)
            parts = {name: partition(shape, scheme) for name, scheme in schemes.items()}
            samples = {
                name: interior(values[name][index], section.core, pure[index], planes.voxel_mm(maps[name]))
                for name in maps
            }
            slices.append(Slice(index, section, shape, parts, samples))

    summary = _averaged([_summary(each, planes) for each in slices])
    summary |= {"threshold": min(each.section.threshold for each in slices), "pieces": midline.pieces}
    summary |= {"slices": len(slices)} | _pooled(slices, [each.section.core for each in slices])
    profile = [_averaged(rows) for rows in zip(*(_profile(each, planes, settings) for each in slices), strict=True)]
    partitions = _partitions(slices, schemes, planes)
    outside = np.isnan(planes.cut(white_matter.with_data(np.zeros(white_matter.data.shape, np.float32)), 0))
    raised = _flags(slices, outside[middle], summary, settings) | {
        "slices_dropped": len(slices) < len(sections),
        "sparse_samples": any(np.isnan(r[f"{name}_mean"]) for r in partitions for name in maps if r["area_mm2"] > 30),
    }
    flags = [name for name, is_raised in raised.items() if is_raised]
    return Callosum(planes, fractions, schemes, flags, summary, slices, profile, partitions)
