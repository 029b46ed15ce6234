"""The mean of many images, one at a time, so that memory does not grow with their number."""

from collections.abc import Iterable

import numpy as np

from bids_qmri.imaging.image import Image
from bids_qmri.parallel import kernel


@kernel
def _add(values: np.ndarray, total: np.ndarray, count: np.ndarray) -> None:
    for n in range(len(values)):
        known = np.isfinite(values[n])
        total[n] += values[n] if known else 0
        count[n] += known


def running_mean(images: Iterable[Image], fill: float = np.nan) -> Image:
    """The voxel-wise mean of one or more images on one grid, leaving out NaN; `fill` where all are NaN."""
    for number, image in enumerate(images):
        if number == 0:
            shape = image.data.shape
            total, count = np.zeros(image.data.size), np.zeros(image.data.size, np.int32)
        if image.data.shape != shape:
            raise ValueError(f"an image of the shape {image.data.shape} cannot be averaged with those of {shape}")
        _add(image.data.ravel(), total, count)
    with np.errstate(invalid="ignore"):
        mean = np.divide(total, count, out=np.empty(len(total), np.float32))
    mean[count == 0] = fill
    return image.with_data(mean.reshape(shape))
