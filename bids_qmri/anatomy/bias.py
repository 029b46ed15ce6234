"""Smooth bias in a map, judged by the tissue classes: PD calibration, and UNICORT."""

from dataclasses import dataclass

import numpy as np

from bids_qmri.anatomy.segment import KNOTS_PER_FWHM, Segmentation
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth_field import SplineField
from bids_qmri.imaging.warp import transform_points

PURE_WHITE_MATTER = 0.95
UNICORT_FWHM_MM = 60.0
MOST_SAMPLES = 300_000


@dataclass(frozen=True)
class Calibration:
    """PD is the amplitude times `gain`. `spread` is SD over mean in white matter, the toolbox's PD error."""

    gain: Image
    spread: float


def tissue_bias(image: Image, segmentation: Segmentation, fwhm: float) -> Image:
    """The smooth factor, 1 on average, that keeps grey and white matter from having one value each."""
    grey, white = (segmentation.probabilities[tissue].data for tissue in ("GM", "WM"))
    chosen = np.flatnonzero((grey + white > 0.95) & (image.data > 0))
    chosen = chosen[:: 1 + len(chosen) // MOST_SAMPLES]
    points = transform_points(image.affine, np.stack(np.unravel_index(chosen, grey.shape), 1).astype(np.float32))
    logs, whiteness = np.log(image.data.ravel()[chosen]), white.ravel()[chosen]
    spline = SplineField(image.grid.with_voxel_size(4.0), fwhm / KNOTS_PER_FWHM, stiffness=2e-3)
    cells, tissue = spline.cells(points), np.rint(4 * whiteness).astype(int)
    bias, weights = np.zeros_like(logs), np.ones_like(logs)
    for _ in range(5):
        residual = logs - bias
        for level in np.unique(tissue):  # each mixture of grey and white has its own value and scatter
            members = tissue == level
            residual[members] -= np.median(residual[members])
            scatter = 1.4826 * np.median(abs(residual[members])) + 1e-3
            weights[members] = 1 / (scatter**2 + (residual[members] / 2.5) ** 2)
        field = spline.fit_samples(cells, residual + bias, weights)
        bias = field.data.ravel()[cells]
    held = np.clip(field.data, bias.min() - 0.5, bias.max() + 0.5) - bias.mean()
    return resample(field.with_data(np.exp(held)), image.grid, fill=None)


def calibrate_pd(amplitude: Image, segmentation: Segmentation, white_matter_pd: float, fwhm: float) -> Calibration:
    """Remove the receive bias that is left, and scale white matter's mean to `white_matter_pd` percent."""
    bias = tissue_bias(amplitude, segmentation, fwhm).data
    white = (segmentation.probabilities["WM"].data >= PURE_WHITE_MATTER) & (amplitude.data > 0)
    values = amplitude.data[white] / bias[white]
    values = values[abs(values / np.median(values) - 1) < 0.5]
    mean = values.mean(dtype=float)
    return Calibration(
        amplitude.with_data(np.float32(white_matter_pd / mean) / bias), float(values.std(dtype=float) / mean)
    )


def unicort_field(apparent_r1: Image, segmentation: Segmentation) -> Image:
    """The transmit field that explains the bias of R1 fitted with nominal angles (Weiskopf et al. 2011)."""
    return apparent_r1.with_data(1 / np.sqrt(tissue_bias(apparent_r1, segmentation, UNICORT_FWHM_MM).data))
