"""Where each tissue class is expected, with room for brains that differ from the template."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import expit

from bids_qmri.anatomy import atlas
from bids_qmri.anatomy.template import TISSUES, Template
from bids_qmri.imaging.image import Image, bounding_box
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth import smooth

PRIOR_FWHM_MM = 3.0
PRIOR_FLOOR = 0.03
# The atlas's nuclei are too generous, so their edge is put where this share of the surroundings lies in them.
NUCLEUS_EDGE, NUCLEUS_SOFTNESS = 0.6, 0.1
NUCLEUS_FWHM_MM = 4.0
# How much of white matter's prior a nucleus takes. The template counts the pallidum as white, and so do most images.
TAKEN_BY_NUCLEI, TAKEN_BY_PALLIDUM = 0.7, 0.98
PALLIDUM_REACH_FWHM_MM = 10.0
NEAR_PALLIDUM, NEAR_NUCLEUS = 0.04, 0.5  # shares of the surroundings
MIDLINE_MM, DEEP_MM = 3.0, 15.0  # the lateral ventricles lie this far from the midline and from the surface
MIDBRAIN_TOP_MM = 2.0  # MNI height below which the thalamus borders on the small nuclei of the midbrain


@functools.lru_cache(maxsize=1)
def class_priors(template: Template) -> Image:
    """Priors (x, y, z, class) in the order of `tissue_mixture.CLASSES`, then the distance from the brain in mm."""
    distance = template.distance.data
    grey, white, fluid = (smooth(template.priors[tissue], PRIOR_FWHM_MM).data for tissue in TISSUES)
    brain = expit(-(distance - 1.0) / 0.8)
    cavity = expit(-(distance - 3.0) / 1.5)

    def nucleus(names: tuple[str, ...]) -> np.ndarray:
        share = atlas.structure_share(names, template.brain.grid, NUCLEUS_FWHM_MM)
        return expit((share - NUCLEUS_EDGE) / NUCLEUS_SOFTNESS) * np.minimum(10 * share, 1)

    pallidum = nucleus(atlas.PALLIDUM)
    deep = nucleus(atlas.STRIATUM + atlas.THALAMUS) * expit((0.3 - fluid) / 0.08)
    white = white * (1 - TAKEN_BY_NUCLEI * deep) * (1 - TAKEN_BY_PALLIDUM * pallidum)
    priors = np.stack(
        [
            brain * (grey + PRIOR_FLOOR),
            expit(-distance / 0.8) * (white + PRIOR_FLOOR * expit(-(distance + 3))),
            cavity * (fluid + PRIOR_FLOOR + 0.3 * expit(distance + 2)),
            expit(distance / 1.5) + 1e-3,
            deep,
            pallidum,
        ],
        -1,
    )
    priors = np.maximum(priors / priors.sum(-1, keepdims=True), 1e-6)
    return template.brain.with_data(np.concatenate([priors, distance[..., None]], -1).astype(np.float32))


@functools.lru_cache(maxsize=1)
def around_pallidum(template: Template) -> Image:
    """1 in the pallidum and as far around it as a warp may misplace it, falling to 0 beyond."""
    share = atlas.structure_share(atlas.PALLIDUM, template.brain.grid, PALLIDUM_REACH_FWHM_MM)
    return template.brain.with_data(np.clip(share / NEAR_PALLIDUM - 0.5, 0, 1))


@dataclass(frozen=True)
class Expectation:
    """What the search for lesions needs of a template. Each image runs from 0 to 1.

    `white` is white matter without the places where healthy tissue in it looks grey: the deep nuclei with their
    borders, the midbrain, the brainstem and the cerebellum. `by_ventricles` is nearer to the lateral ventricles than to
    any grey matter.
    """

    white: Image
    by_ventricles: Image


def _lateral_ventricles(fluid: Image, distance: Image) -> np.ndarray:
    off_midline = abs(fluid.grid.positions()[..., 0]) > MIDLINE_MM
    parts, _ = ndimage.label((fluid.data > 0.7) & (distance.data < -DEEP_MM) & off_midline)
    return np.isin(parts, 1 + np.argsort(np.bincount(parts.ravel())[1:])[-2:])


@functools.lru_cache(maxsize=1)
def lesion_expectation(template: Template) -> Expectation:
    box = bounding_box(template.brain.data > 0.5)
    white, fluid, distance = (
        each.cropped(box) for each in (template.priors["WM"], template.priors["CSF"], template.distance)
    )
    grid = white.grid
    labels = resample(atlas.embedded_labels(), grid, order=0, fill=0).data
    to_grey, indices = ndimage.distance_transform_edt(labels == 0, return_indices=True)
    nearest = labels[tuple(indices)].astype(np.uint8)
    low = grid.positions()[..., 2] < MIDBRAIN_TOP_MM
    beneath = np.isin(nearest, atlas.indices_of(atlas.BRAINSTEM))
    beneath |= low & np.isin(nearest, atlas.indices_of(atlas.THALAMUS + atlas.PALLIDUM))
    nuclei = atlas.STRIATUM + atlas.THALAMUS + atlas.PALLIDUM + atlas.LIMBIC
    clear = np.clip(1 - atlas.structure_share(nuclei, grid, NUCLEUS_FWHM_MM) / NEAR_NUCLEUS, 0, 1) * ~beneath
    by_ventricles = ndimage.distance_transform_edt(~_lateral_ventricles(fluid, distance)) < to_grey
    return Expectation(white.with_data(white.data * clear), white.with_data(by_ventricles * clear))


def prepare_priors(template: Template, lesions: bool) -> None:
    """Make the priors ahead of their use, as while the brain is being searched for."""
    class_priors(template)
    if lesions:
        lesion_expectation(template)
