"""Receive sensitivity from calibration scans (Papp et al. 2016; Balbastre et al. 2022)."""

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.imaging.foreground import foreground
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth import weighted_smooth
from bids_qmri.imaging.smooth_field import smooth_and_extend


def sensitivity_ratio(scan: Image, reference: Image, fwhm: float, source: str) -> Image:
    """One calibration scan over another that is in register with it, in the world of the first.

    Both are smoothed within the object before the division, and the ratio is carried on beyond it.
    """
    reference = resample(reference, scan.grid, order=3)
    inside = foreground(reference) & (scan.data > 0)
    if not inside.any():
        raise InputError(f"{source} has no signal where its partner has. Check that the RB1COR scans belong together.")
    above, below = (weighted_smooth(image, inside, fwhm, least_weight=0.05).data for image in (scan, reference))
    ratio = smooth_and_extend(scan.with_data(above / below), np.ones(()), 0)
    # A finer grid, so that trilinear interpolation of the result leaves no facets.
    return resample(
        ratio, scan.grid.with_voxel_size(np.minimum(scan.grid.voxel_size, max(fwhm / 3, 3))), order=3, fill=None
    )
