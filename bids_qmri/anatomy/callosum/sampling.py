"""Values of other images within the callosum."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_qmri.anatomy.callosum.plane import PIXEL_MM, Planes
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import sample

MOST_CSF = 0.05
INSIDE_VOXELS, BORDER_VOXELS = 1.1, 0.5  # depths below the outline
TREND_VOXELS = 50_000
LEAST_WINDOW = 2.0  # pixels along the median line to either side of a point


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixel values of one plane, NaN wherever a voxel is not purely callosum."""

    values: np.ndarray

    def along(self, nearest: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The mean across the callosum around each point, given as an index into the median line."""
        usable = np.isfinite(self.values)
        window = np.maximum(np.gradient(points) / 2, LEAST_WINDOW)
        close = abs(nearest[usable] - points[:, None]) <= window[:, None]
        return close @ self.values[usable] / np.where(close.any(1), close.sum(1), np.nan)

    def within(self, share: np.ndarray) -> np.ndarray:
        return self.values[(share > 0.5) & np.isfinite(self.values)]


def statistics(values: np.ndarray) -> dict[str, float]:
    """Mean, median and quartiles; NaN if there are no values."""
    numbers = [values.mean(), *np.percentile(values, [50, 25, 75])] if len(values) else [np.nan] * 4
    return dict(zip(("mean", "median", "q1", "q3"), map(float, numbers), strict=True))


def _trend(image: Image, white_matter: Image, planes: Planes, purity: float) -> np.ndarray:
    """The image's linear gradient over all white matter, on the planes, and zero at that tissue's centre."""
    voxels = np.argwhere(white_matter.data >= max(purity, 0.5))
    points = apply_affine(white_matter.affine, voxels[:: len(voxels) // TREND_VOXELS + 1])
    values = sample(image, points, order=0)
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if not len(values):
        return np.zeros(planes.grid.shape)
    gradient = np.linalg.lstsq(points - points.mean(0), values - values.mean(), rcond=1e-6)[0]
    return (planes.grid.positions() - points.mean(0)) @ gradient


def cut_values(
    image: Image, white_matter: Image, csf: Image | None, planes: Planes, purity: float, detrend: bool
) -> np.ndarray:
    """An image on the planes, voxel by voxel so that no neighbour leaks in, and NaN where there is CSF."""
    values = planes.cut(image, 0) - (_trend(image, white_matter, planes, purity) if detrend else 0)
    return np.where(csf is None or planes.cut(csf, 0) <= MOST_CSF, values, np.nan).astype(float)


def interior(values: np.ndarray, core: np.ndarray, pure: np.ndarray, voxel_mm: float) -> Samples:
    """One plane's values well inside the outline, and nearer to it where the voxel is `pure` white matter.

    The inside is not chosen by purity: the segmentation comes from the same maps, so that would favour high values.
    """
    depth = (ndimage.distance_transform_edt(core) - 0.5) * PIXEL_MM / voxel_mm
    return Samples(np.where((depth >= INSIDE_VOXELS) | (pure & (depth >= BORDER_VOXELS)), values, np.nan))
