"""Planes, values and windows of what the page shows.

The page describes each layer in full with every request, so the server keeps only caches. A layer has an `id` and a
`volume` (from 0), and may have:

- `average` and `baseline`, volumes as text such as `3-9`: the one's mean less the other's, optionally in `percent`;
- `threshold`, with another layer as `gate` and `below` to reverse the test: NaN where the gate does not pass;
- `within`, another layer: NaN where that is not above 0. With `ownMask`, a layer is the mask that comes with its image;
- `alignment`, with the `reference`'s id, `poses` and `perSlice`: the layer as moved by hand.
"""

import json
from functools import lru_cache
from typing import Any

import numpy as np
from nibabel.affines import from_matvec

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.timeseries.transform import transform_series
from bids_qmri.timeseries.volumes import divide, parse_volumes, period_mean
from bids_qmri.viewer.alignment import Pair
from bids_qmri.viewer.library import Library
from bids_qmri.viewer.masks import own_mask
from bids_qmri.viewer.ranges import tame_values

Layer = dict[str, Any]
MAX_PLANE_SIDE = 8192
WINDOW_VOLUMES, WINDOW_VOXELS = 12, 100_000


class Slicer:
    def __init__(self, library: Library) -> None:
        self.library = library
        self._cached = lru_cache(8)(lambda text: self._build(json.loads(text)))
        self._mean = lru_cache(2)(self._period_mean)
        self._inside = lru_cache(4)(self._mask_on)

    def volume(self, layer: Layer) -> Image:
        """A layer as a 3D image."""
        return self._cached(json.dumps(layer, sort_keys=True))

    def pair(self, source: str, reference: str) -> Pair:
        return Pair(self.library.image(source).grid, self.library.image(reference).grid)

    def _period_mean(self, key: str, volumes: str) -> np.ndarray:
        data = self.library.image(key).data
        return period_mean(data, parse_volumes(volumes, data.shape[3]))

    def _mask_on(self, key: str, mask: str) -> np.ndarray:
        """A mask, given as the text of its layer, on an image's grid."""
        layer = json.loads(mask)
        image = own_mask(self.library.entry(layer["id"])) if layer.get("ownMask") else self.volume(layer)
        return resample(image, self.library.image(key).grid, order=0).data > 0

    def _values(self, layer: Layer) -> np.ndarray:
        if layer.get("average"):
            values = self._mean(layer["id"], layer["average"])
        else:
            values = self.library.image(layer["id"]).data[..., layer["volume"]]
        if layer.get("baseline"):
            baseline = self._mean(layer["id"], layer["baseline"])
            values = divide(100 * (values - baseline), baseline) if layer.get("percent") else values - baseline
        if "within" in layer:
            values = np.where(self._inside(layer["id"], json.dumps(layer["within"])), values, np.float32(np.nan))
        return np.ascontiguousarray(values, np.float32)

    def _build(self, layer: Layer) -> Image:
        image = self.library.image(layer["id"]).with_data(self._values(layer))
        if "threshold" in layer:
            size = np.abs(resample(self.volume(layer["gate"]), image.grid, order=0).data)
            passed = size < layer["threshold"] if layer.get("below") else size >= layer["threshold"]
            image = image.with_data(np.where(passed & (image.data != 0), image.data, np.float32(np.nan)))
        if alignment := layer.get("alignment"):
            pair = self.pair(layer["id"], alignment["reference"])
            matrices = pair.matrices(alignment["poses"], alignment["perSlice"])
            image = (
                transform_series(image, matrices, pair.reference) if alignment["perSlice"] else image.moved(matrices)
            )
        return image

    def frame(self, layers: dict[str, Layer], planes: list[dict[str, Any]], point: list[float]) -> dict[str, Any]:
        """Each layer's value at a world point, and the pixels, row by row, of those that each plane names.

        A plane has a `width` and a `height`, and in world mm its first pixel's `origin` and steps `across` and `down`.
        """
        images = {name: self.volume(layer) for name, layer in layers.items()}
        pixels = []
        for plane in planes:
            if not 0 < min(plane["width"], plane["height"]) <= max(plane["width"], plane["height"]) <= MAX_PLANE_SIDE:
                raise InputError(f"The viewer shows planes of up to {MAX_PLANE_SIDE} voxels a side. Crop the image.")
            axes = np.column_stack([np.cross(plane["down"], plane["across"]), plane["down"], plane["across"]])
            grid = Grid((1, plane["height"], plane["width"]), from_matvec(axes.astype(float), plane["origin"]))
            pixels.append(
                {
                    name: resample(images[name], grid, order=1 if "alignment" in layers[name] else 0).data
                    for name in plane["layers"]
                }
            )
        values = {name: sample(image, np.array([point]), 0)[0] for name, image in images.items()}
        return {"planes": pixels, "values": values}

    def window(self, layer: Layer, common: bool = False) -> list[float]:
        """A window that holds nearly all values of the volume, or of the whole series. Differences centre on 0."""
        volumes = [layer["volume"]]
        if common and not layer.get("average"):
            last = self.library.image(layer["id"]).data.shape[3] - 1
            volumes = np.unique(np.linspace(0, last, WINDOW_VOLUMES, dtype=int)).tolist()
        parts = (self._values(layer | {"volume": volume}) for volume in volumes)
        values = np.concatenate([tame_values(part, part.size // WINDOW_VOXELS | 1) for part in parts])
        if not values.size:
            return [0, 1]
        low, high = np.percentile(values, [0.5, 99.5])
        low, high = (low, high) if low < high else (values.min(), values.max())
        if layer.get("baseline"):
            high = max(abs(low), abs(high))
            low = -high
        return [low, high if high > low else low + 1]

    def extent(self, layer: Layer, masked: bool = False) -> dict[str, Any]:
        """How many voxels of a thresholded layer are left, and the values that its colours should span.

        A map that was computed here spans all its values, as in the pictures of `correlate`. A file's
        wild values do not count, nor if it is `masked` those outside the mask that comes with it.
        """
        data = self.volume(layer).data
        finite = np.isfinite(data)
        if masked:
            inside = finite & self._inside(layer["id"], json.dumps({"id": layer["id"], "ownMask": True}))
            data = np.where(inside, data, np.float32(np.nan)) if inside.any() else data
        values = data[finite] if self.library.entry(layer["id"]).result else tame_values(data)
        low, high = (values.min(), values.max()) if values.size else (0, 0)
        return {"count": int(finite.sum()), "low": low, "high": high}
