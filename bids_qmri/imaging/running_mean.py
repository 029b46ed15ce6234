"""The mean of many images, one at a time, so that memory does not grow with their number."""

from collections.abc import Iterable

import numpy as np

from bids_qmri.imaging.image import Image


def running_mean(images: Iterable[Image], fill: float = np.nan) -> Image:
    """The voxel-wise mean of one or more images on one grid, leaving out NaN; `fill` where all are NaN."""
    for number, image in enumerate(images):
        if number == 0:
            total, count = np.zeros(image.data.shape), np.zeros(image.data.shape, np.int32)
        known = np.isfinite(image.data)
        np.add(total, image.data, out=total, where=known)
        count += known
    return image.with_data(np.where(count > 0, total / np.maximum(count, 1), fill).astype(np.float32))
