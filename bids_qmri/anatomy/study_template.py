"""A template of the study's own grey and white matter, the counterpart of DARTEL.

Tissue stacks have the shape (x, y, z, 3), for GM, WM and CSF, and lie in a template's world.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bids_qmri.anatomy.normalise import normalise
from bids_qmri.anatomy.template import TISSUES, WORKING_VOXEL_MM, Template
from bids_qmri.imaging.deform import Schedule, difference_force, register_deformable
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import coarsen, resample, sample
from bids_qmri.imaging.syn import register_syn
from bids_qmri.imaging.warp import Warp, compose

# Each round registers every subject to the mean of the round before, so the mean sharpens as the voxels shrink.
# A round's levels are pairs of a voxel size in mm and a number of iterations.
ROUNDS: tuple[Schedule, ...] = (((8.0, 20), (4.0, 10)), ((4.0, 25),), ((2.0, 12),), ((2.0, 12),))
T1W_BRIGHTNESS = {"GM": 0.68, "WM": 1.0, "CSF": 0.25}
FIELD_SIGMA = 0.55  # smoothing of the displacement at each iteration


def as_t1w(tissues: Mapping[str, Image]) -> Image:
    """Tissue fractions drawn like a skull-stripped T1-weighted image."""
    return tissues["GM"].with_data(np.add.reduce([T1W_BRIGHTNESS[name] * tissues[name].data for name in TISSUES]))


def normalise_tissues(tissues: Mapping[str, Image], template: Template, method: str = "builtin") -> Warp:
    """The warp from any template to a brain of which only the tissue fractions are used."""
    stripped = replace(template, t1w=template.t1w.with_data(template.t1w.data * template.brain.data))
    return normalise(as_t1w(tissues), stripped, method=method)


def affine_stack(tissues: Mapping[str, Image], affine: np.ndarray, grid: Grid) -> Image:
    """A subject's tissues in the template's world by the affine alone; NaN where they were not imaged."""
    return Image(
        np.stack([resample(coarsen(tissues[name], WORKING_VOXEL_MM), grid, affine).data for name in TISSUES], -1),
        grid.affine,
    )


def displaced(stack: Image, displacement: Image) -> Image:
    return displacement.with_data(sample(stack, displacement.grid.positions() + displacement.data))


def register_stack(
    target: Image, stack: Image, schedule: Schedule, start: Image | None = None, method: str = "builtin"
) -> Image:
    """The displacement on the target's grid that brings a stack's GM and WM onto the target's."""
    fixed, moving = (each.with_data(each.data[..., :2]) for each in (target, stack))
    weight = target.with_data(np.ones(target.grid.shape, np.float32))
    if method == "ants":
        by_size = dict(schedule)
        iterations = [by_size.get(factor * WORKING_VOXEL_MM, 0) for factor in (4, 2, 1)]
        step = register_syn(fixed, displaced(moving, start) if start else moving, weight, iterations)
        return compose(step, start) if start else step
    field = register_deformable(fixed, moving, weight, schedule, difference_force, FIELD_SIGMA, start)
    return resample(field, target.grid, fill=None)


def placement(study: Image, template: Template, method: str = "builtin") -> Image:
    """The displacement, on the study template's grid, from the standard template's points to the study template's."""
    warp = normalise_tissues(
        {name: study.with_data(study.data[..., n]) for n, name in enumerate(TISSUES)}, template, method
    )
    return study.with_data(warp.subject_points(study.grid) - study.grid.positions())
