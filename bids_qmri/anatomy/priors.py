"""Where each tissue class is expected, with room for brains that differ from the template."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

from bids_qmri.anatomy.template import TISSUES, Template
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.smooth import smooth

PRIOR_FWHM_MM = 3.0
PRIOR_FLOOR = 0.03
# MNI box that holds the striatum, pallidum and thalamus: |x|, y and z, in mm.
DEEP_BOX = ((0, 33), (-34, 22), (-7, 20))
# The template counts the pallidum as white matter, so an ellipsoid stands in for it. MNI mm, right side.
PALLIDUM_CENTRE, PALLIDUM_RADII = (19, -4, -1), (4, 9, 4)


def class_priors(template: Template) -> Image:
    """Priors (x, y, z, class) in the order of `tissue_mixture.CLASSES`, then the distance from the brain in mm."""
    distance = template.distance.data
    grey, white, fluid = (smooth(template.priors[tissue], PRIOR_FWHM_MM).data for tissue in TISSUES)
    brain, cavity = expit(-(distance - 1.0) / 0.8), expit(-(distance - 3.0) / 1.5)
    x, y, z = np.moveaxis(template.brain.grid.positions(), -1, 0)
    deep = np.ones_like(grey)
    for position, (low, high) in zip((abs(x) + 1e-3, y, z), DEEP_BOX, strict=True):
        deep *= expit((high - position) / 1.5) * (expit((position - low) / 1.5) if low else 1)
    offset = (np.stack([abs(x), y, z], -1) - PALLIDUM_CENTRE) @ Rotation.from_euler("z", 25, degrees=True).as_matrix()
    pallidum = expit((1 - np.linalg.norm(offset / PALLIDUM_RADII, axis=-1)) / 0.12)
    deep *= np.maximum(expit((grey - 0.28) / 0.05) * expit((0.15 - fluid) / 0.04), pallidum)
    priors = np.stack(
        [
            brain * (grey + PRIOR_FLOOR),
            expit(-distance / 0.8) * (white * (1 - 0.7 * deep) + PRIOR_FLOOR * expit(-(distance + 3))),
            cavity * (fluid + PRIOR_FLOOR + 0.3 * expit(distance + 2)),
            expit(distance / 1.5) + 1e-3,
            deep,
        ],
        -1,
    )
    priors = np.maximum(priors / priors.sum(-1, keepdims=True), 1e-6)
    return template.brain.with_data(np.concatenate([priors, distance[..., None]], -1).astype(np.float32))
