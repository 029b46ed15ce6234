"""A subject's visits, aligned rigidly at their midpoint, with one warp to the template for all."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.deform import unfolded
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.register import Pyramid, can_register, nearest_rigid, register_rigid
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.running_mean import running_mean
from bids_qmri.imaging.warp import Warp, invert, transform_points

ROUNDS = 2
BRAIN_CENTRE = np.array([0.0, -18.0, 12.0])  # mm in the template
MARGIN_MM = 8.0


def _common_grid(brains: Sequence[Image], poses: Sequence[FloatArray]) -> Grid:
    """An upright grid at the midpoint that holds every visit's brain, with the finest of their voxels."""
    size = min(float(np.median(brain.grid.voxel_size)) for brain in brains)
    reached = []
    for brain, pose in zip(brains, poses, strict=True):
        voxels = np.argwhere(brain.data[::2, ::2, ::2] > 0).astype(np.float32) * 2
        points = transform_points(linalg.inv(pose) @ brain.affine, voxels)
        reached += [points.min(axis=0), points.max(axis=0)]
    low, high = np.min(reached, axis=0) - MARGIN_MM, np.max(reached, axis=0) + MARGIN_MM
    affine = np.diag([size, size, size, 1])
    affine[:3, 3] = low
    return Grid(tuple(int(count) + 1 for count in (high - low) / size), affine)


def _part_of(rigid: FloatArray, share: float) -> FloatArray:
    return linalg.expm(share * linalg.logm(rigid).real)


def midpoint_poses(brains: Sequence[Image], affines: Sequence[FloatArray]) -> list[FloatArray]:
    """The rigid transform from the midpoint's world to that of each visit.

    `brains` are skull-stripped images, and `affines` lead from the template to each. In a round, every visit is
    registered to the mean of the others, and all move at once. None is the reference, and their order does not count.
    """
    poses = [nearest_rigid(affine, BRAIN_CENTRE) for affine in affines]
    if not can_register(*(brain.grid for brain in brains)):
        return poses
    brains = [brain.cropped(bounding_box(brain.data > 0, margin=4)) for brain in brains]
    grid = _common_grid(brains, poses)
    pyramids = [Pyramid(brain) for brain in brains]
    own_share = 1 - 1 / len(brains)  # of the way to the others, since they come the rest
    for _ in range(ROUNDS):
        placed = [resample(brain, grid, pose, fill=0).data for brain, pose in zip(brains, poses, strict=True)]
        total = np.sum(placed, axis=0, dtype=float)
        moved = []
        for own, pyramid, pose in zip(placed, pyramids, poses, strict=True):
            others = Image(((total - own) / (len(brains) - 1)).astype(np.float32), grid.affine)
            found = register_rigid(others, pyramid, start=pose).transform
            moved.append(pose @ _part_of(linalg.inv(pose) @ found, own_share))
        poses = moved
    return poses


def shared_warps(warps: Sequence[Warp], poses: Sequence[FloatArray]) -> list[Warp]:
    """Each visit's warp anew: the mean of all their warps from the template to the midpoint, then its own pose."""
    grid = warps[0].forward.grid
    to_midpoint = [linalg.inv(pose) for pose in poses]
    affine = np.mean([back @ warp.affine for back, warp in zip(to_midpoint, warps, strict=True)], axis=0)
    reached = running_mean(
        Image(transform_points(linalg.inv(affine) @ back, warp.subject_points(grid)), grid.affine)
        for back, warp in zip(to_midpoint, warps, strict=True)
    )
    forward = unfolded(reached.with_data(reached.data - grid.positions()))
    backward = invert(forward)
    return [Warp(pose @ affine, forward, backward) for pose in poses]
