"""Finding the callosum on one plane."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qmri.anatomy.callosum.fornix import detach_fornix
from bids_qmri.anatomy.callosum.outline import bottleneck, opened
from bids_qmri.anatomy.callosum.plane import PIXEL_MM
from bids_qmri.settings.callosum import CallosumSettings

THRESHOLD_STEP = 0.025
LEAST_PIECE_MM2 = 20.0
LEAST_AREA_MM2, LEAST_LENGTH_MM = 60.0, 20.0  # anything smaller is no callosum
NEIGHBOUR_MM = 10.0  # a piece this close that lengthens the callosum has broken off it
KEPT_WIDTH = 0.6  # the fornix may lie along the narrowest stretch, and so widen it
RAMP_VOXELS = 1.5  # width of an edge after averaging over voxels and interpolating
BORDER_VOXELS = 1.25  # how far partial volume reaches beyond the outline after linear interpolation


@dataclass(frozen=True, eq=False)
class Section:
    """`core` lies above the threshold; `weights` are the callosum's fractions in it and in its border."""

    core: np.ndarray
    weights: np.ndarray
    threshold: float
    pieces: int
    fornix_mm2: float
    voxel_mm: float
    cut_refused: bool = False  # detaching the fornix would have cut into the body

    @property
    def area_mm2(self) -> float:
        """In MNI space."""
        return float(self.weights.sum()) * PIXEL_MM**2


def _length_mm(mask: np.ndarray) -> float:
    columns = np.flatnonzero(mask.any(1))
    return (np.ptp(columns) + 1) * PIXEL_MM if len(columns) else 0.0


def _pieces(above: np.ndarray, in_box: np.ndarray) -> list[np.ndarray]:
    """Connected parts of some size that lie mostly in the box, the longest first."""
    labels, count = ndimage.label(above)
    sizes, boxed = (np.bincount(values, minlength=count + 1) for values in (labels.ravel(), labels[in_box]))
    chosen = np.flatnonzero((sizes * PIXEL_MM**2 >= LEAST_PIECE_MM2) & (boxed > sizes / 2))
    return sorted((labels == label for label in chosen if label), key=_length_mm, reverse=True)


def _has_lost_an_end(mask: np.ndarray, others: list[np.ndarray]) -> bool:
    near = ndimage.distance_transform_edt(~mask) * PIXEL_MM < NEIGHBOUR_MM
    return any((other & near).any() and _length_mm(mask | other) > _length_mm(mask) + 4 for other in others)


def _outline(fraction: np.ndarray, in_box: np.ndarray, settings: CallosumSettings) -> tuple[np.ndarray, float]:
    """The callosum at the highest threshold that leaves it whole, or else every piece in the box."""
    start, expected = settings.callosum_threshold, settings.callosum_pieces
    lowest = min(settings.callosum_lowest_threshold, start)
    for threshold in [*np.arange(start, lowest + 1e-6, -THRESHOLD_STEP).round(6).tolist(), lowest]:
        pieces = _pieces(fraction >= threshold, in_box)
        mask = np.any([np.zeros_like(in_box), *pieces[:expected]], axis=0)
        if (
            pieces
            and _length_mm(mask) >= settings.callosum_min_length
            and not _has_lost_an_end(mask, pieces[expected:])
        ):
            return mask, threshold
    return np.any([mask, *pieces], axis=0), lowest


def _cut_sparing_the_body(
    mask: np.ndarray, fraction: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The result of `detach_fornix`, or None if that would narrow the widest way from genu to splenium.

    A vessel on top of the callosum passes for the arch, and the body beneath it for the fornix. So the second try is
    made without all that is thinner than the body.
    """

    def detached(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return detach_fornix(part, np.where(part, np.maximum(fraction, threshold), fraction * ~mask), threshold)

    width = bottleneck(mask)
    if bottleneck((cut := detached(mask))[0]) >= KEPT_WIDTH * width:
        return cut
    cut = detached(opened(mask, width))
    return cut if bottleneck(cut[0]) >= KEPT_WIDTH * width else None


def find_section(
    fraction: np.ndarray, in_box: np.ndarray, voxel_mm: float, settings: CallosumSettings
) -> Section | None:
    """The callosum in a plane of white matter fractions, or None if there is none."""
    mask, threshold = _outline(fraction, in_box, settings)
    if not mask.any():
        return None
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    mask = mask | ((holes > 0) & (np.bincount(holes.ravel())[holes] * PIXEL_MM**2 < LEAST_PIECE_MM2 / 4))
    cut = _cut_sparing_the_body(mask, fraction, threshold)
    arch, above_cut = cut or (mask, np.full(mask.shape, np.nan))
    pieces = _pieces(arch, in_box)
    core = np.any([np.zeros_like(mask), *pieces], axis=0)
    if core.sum() * PIXEL_MM**2 < LEAST_AREA_MM2 or _length_mm(core) < LEAST_LENGTH_MM:
        return None
    distance, nearest = ndimage.distance_transform_edt(~(core | (fraction >= threshold)), return_indices=True)
    own = core[tuple(nearest)] & (distance * PIXEL_MM <= BORDER_VOXELS * voxel_mm + PIXEL_MM / 2)
    # Along a cut the border is hidden in the fornix, so it gets the ramp that it has elsewhere.
    ramp = np.clip(threshold + above_cut * PIXEL_MM / (RAMP_VOXELS * voxel_mm), 0, 1)
    at_cut = np.isfinite(ramp) & (above_cut * PIXEL_MM < voxel_mm)
    weights = np.where(at_cut, np.minimum(fraction, ramp), fraction * own)
    detached_mm2 = float((mask & ~core).sum()) * PIXEL_MM**2
    return Section(core, weights, threshold, len(pieces), detached_mm2, voxel_mm, cut_refused=cut is None)
