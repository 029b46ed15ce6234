"""Finding the template's brain in a head: from any pose to an affine, and on to a warp."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_qmri.anatomy.template import WORKING_VOXEL_MM, Template
from bids_qmri.errors import InputError
from bids_qmri.imaging.deform import register_deformable
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Image, bounding_box
from bids_qmri.imaging.morphology import dilate, erode, fill_holes
from bids_qmri.imaging.register import Alignment, Matcher, Pyramid, can_register, random_points
from bids_qmri.imaging.resample import coarsen, resample, sample
from bids_qmri.imaging.warp import Warp, transform_points
from bids_qmri.parallel import map_threads

LEAST_EXTENT_MM = 50
TYPICAL_SCALE = 0.92  # MNI152 is larger than most brains
SCHEDULE = ((8.0, 30), (4.0, 30), (2.0, 16))
RIM_MM = 4.0  # of CSF and skull around the brain, which holds its surface in place


class NoBrainError(InputError):
    """The template's brain cannot be found in the image."""


def _head_centre(level: Image) -> np.ndarray:
    """The middle of the largest ball in the head, which neither the pose nor a long neck or a cut face moves far."""
    head = fill_holes(erode(dilate(np.pad(level.data > SIGNAL_SHARE, 3), 2), 2))
    depth = ndimage.distance_transform_edt(head, level.grid.voxel_size)
    return transform_points(level.affine, np.argwhere(depth >= 0.9 * depth.max()).mean(0) - 3)


def _starts(template_centre: np.ndarray, subject_centre: np.ndarray) -> list[np.ndarray]:
    """Poses near the header's, and sixty that leave no orientation more than 45 degrees away."""
    nods = Rotation.from_euler("x", [[-25], [25]], degrees=True).as_matrix()
    poses = [(rotation, np.zeros(3)) for rotation in (*Rotation.create_group("I").as_matrix(), *nods)]
    poses += [(np.eye(3), shift) for shift in 20 * np.vstack([np.eye(3)[1:], -np.eye(3)[1:]])]
    starts = []
    for rotation, shift in poses:
        start = np.eye(4)
        start[:3, :3] = TYPICAL_SCALE * rotation
        start[:3, 3] = subject_centre + shift - start[:3, :3] @ template_centre
        starts.append(start)
    return starts


def _find_affine(fixed: Pyramid, moving: Pyramid, template: Template) -> np.ndarray:
    def matcher(size: float, rim: float, count: int, bins: int, seen_through: np.ndarray | None = None) -> Matcher:
        points = random_points(template.distance.with_data(template.distance.data < rim), count)
        if seen_through is not None:
            points = points[np.isfinite(sample(moving.at(size), transform_points(seen_through, points), 0))]
        if len(points) < count / 4:
            raise NoBrainError("the field of view holds under a quarter of a brain")
        return Matcher(fixed.at(size), moving.at(size), points, bins)

    def best(alignments: list[Alignment], count: int) -> list[np.ndarray]:
        return [each.transform for each in sorted(alignments, key=lambda each: -each.similarity)[:count]]

    for pyramid in (fixed, moving):
        pyramid.at(4.0)
    rough, medium = matcher(8.0, 12, 3000, 12), matcher(4.0, 8, 10_000, 24)
    starts = _starts(_head_centre(fixed.at(8.0)), _head_centre(moving.at(8.0)))
    found = best([rough.align(start, 6, 12, 0.1) for start in starts], 8)
    (affine,) = best(map_threads(lambda start: medium.align(start, 9, 30, 0.03), found), 1)
    affine = matcher(4.0, RIM_MM, 30_000, 32, affine).align(affine, 12, 40, 0.01).transform
    return matcher(WORKING_VOXEL_MM, RIM_MM, 60_000, 32, affine).align(affine, 12, 30, 0.02).transform


def _pyramids(head: Image, template: Template) -> tuple[Pyramid, Pyramid]:
    grid = head.grid
    if not can_register(grid) or (grid.voxel_size * grid.shape).min() < LEAST_EXTENT_MM:
        raise NoBrainError("the field of view is too small for a human brain")
    if not (head.data > 0).any():
        raise NoBrainError("the image has no signal")
    return Pyramid(template.t1w), Pyramid(coarsen(head, WORKING_VOXEL_MM))


def affine_to_subject(head: Image, template: Template) -> np.ndarray:
    """The 4x4 affine from the template's world to that of a head in any pose and of any contrast."""
    return _find_affine(*_pyramids(head, template), template)


def working_box(template: Template) -> tuple[slice, ...]:
    """The part of the template's grid on which warps are estimated."""
    return bounding_box(template.distance.data < 3 * RIM_MM)


def normalise(head: Image, template: Template, affine: np.ndarray | None = None) -> Warp:
    """The warp from the template to a head. NaN marks what was not imaged; `affine` replaces the search for one."""
    fixed, moving = _pyramids(head, template)
    affine = _find_affine(fixed, moving, template) if affine is None else affine
    box = working_box(template)
    target, distance = fixed.flat.cropped(box), template.distance.cropped(box)
    source = resample(moving.flat, target.grid, affine)
    seen = (distance.data < -2 * RIM_MM) & np.isfinite(source.data)
    if not seen.any() or not source.data[seen].std() > 0:
        raise NoBrainError("the image has no contrast where a brain would be")
    if np.corrcoef(target.data[seen], source.data[seen])[0, 1] < 0:  # CSF is bright, as in PD or T2 weighting
        source = source.with_data(np.where(source.data < SIGNAL_SHARE, source.data, 2 - source.data))
    target, source = (each.with_data(each.data.clip(0, 1.6)) for each in (target, source))
    weight = distance.with_data(np.clip((RIM_MM - distance.data) / 2 + 0.5, 0, 1))
    return Warp.from_displacement(affine, register_deformable(target, source, weight, SCHEDULE))
