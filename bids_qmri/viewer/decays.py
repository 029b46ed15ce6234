"""The echoes behind a voxel of a map, corrected as they were for the fit, beside the fit's stored results."""

import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bids_qmri.dataset.derivatives import UNITS
from bids_qmri.dataset.fits import FITTED_MAPS, StoredContrast, StoredFit, find_fit, linked_raw, raw_file
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.nifti import read_grid, read_image, read_volume
from bids_qmri.imaging.register import Pyramid
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.mapping.scans import Scan, echo_mean, variance_lost
from bids_qmri.models.decay import decay_signal
from bids_qmri.models.multiparameter import Weighting
from bids_qmri.parallel import map_threads
from bids_qmri.viewer.library import Library

CURVE_POINTS = 40
DENOISED = "The maps were fitted to denoised echoes. These points are the echoes before denoising, not what was fitted."


def _read_scan(contrast: StoredContrast, raw: Path, grid: Grid) -> Scan:
    images = map_threads(read_image, [raw_file(uri, raw) for uri in contrast.sources])
    parts = [resample(image, images[0].grid, order=3).data.reshape(*images[0].grid.shape, -1) for image in images]
    if sum(part.shape[3] for part in parts) != max(len(contrast.echo_times), 1):
        raise InputError(f"The raw files of {contrast.name} do not match its echo times. Is it the right raw dataset?")
    stack = images[0].with_data(np.concatenate(parts, axis=3))
    stack.data[np.isinf(stack.data)] = np.nan
    weighting = Weighting(contrast.name, None, None, contrast.echo_times)
    percent = read_volume(contrast.sensitivity) if contrast.sensitivity else None
    lost = variance_lost(weighting, stack, Pyramid(echo_mean(stack)), grid, contrast.transform)
    return Scan(weighting, stack, contrast.transform, percent and percent.with_data(percent.data / 100), None, lost)


def _read_present(paths: dict[str, Path]) -> dict[str, Image]:
    present = {name: path for name, path in paths.items() if path.exists()}
    return dict(zip(present, map_threads(read_volume, present.values()), strict=True))


class _OpenFit:
    """A fit's maps and echoes in memory. Where the echoes cannot be had, `notes` says why."""

    def __init__(self, fit: StoredFit, raw: Path | None) -> None:
        self.contrasts: list[StoredContrast] = []
        self.scans: list[Scan] = []
        self.notes: list[str] = []
        self.maps = _read_present({name: fit.path(name) for name in (*FITTED_MAPS, "TB1map")})
        self.errors = _read_present({name: fit.path(name, desc="error") for name in self.maps})
        self.s0: dict[str, Image] = {}
        try:
            contrasts = [fit.contrast(name) for name in fit.contrast_names]
            self.s0, self.contrasts = {each.name: read_volume(each.s0) for each in contrasts}, contrasts
            if raw is None:
                raise InputError("The raw dataset was not found. Start the viewer with --raw DIR to see the echoes.")
            self.scans = [_read_scan(each, raw, read_grid(each.s0)) for each in contrasts]
        except InputError as error:
            self.notes.append(str(error))
        if self.scans and "R2starmap" not in self.maps:
            self.notes.append("Each contrast has a single echo, so no decay was fitted.")
        if self.scans and any("Denoising" in each.corrections for each in self.contrasts):
            self.notes.append(DENOISED)


class Decays:
    """Holds one fit at a time, since the echoes of a 1 mm study take a gigabyte."""

    def __init__(self, library: Library, raw: Path | None) -> None:
        self.library, self.raw = library, raw
        self._open, self._opening = lru_cache(1)(self._read), threading.Lock()
        self.fit_of = lru_cache(None)(self._find)

    def _find(self, key: str) -> StoredFit | None:
        paths = self.library.entry(key).paths
        return find_fit(paths[0]) if len(paths) == 1 else None

    def _read(self, fit: StoredFit) -> _OpenFit:
        return _OpenFit(fit, self.raw or linked_raw(fit.folder))

    def at(self, image: str, point: list[float]) -> dict[str, Any]:
        """Everything about the maps' voxel nearest a world point. Times are in seconds."""
        stored = self.fit_of(image)
        if stored is None:
            raise InputError("This image has no fit behind it.")
        with self._opening:
            fit = self._open(stored)
        grid = next(iter(fit.maps.values()), self.library.image(image)).grid
        voxel = np.floor(apply_affine(np.linalg.inv(grid.affine), point) + 0.5).astype(int)
        here = grid.cropped(tuple(slice(index, index + 1) for index in voxel))

        def value(each: Image | None) -> float:
            return float(sample(each, here.centre[None], 0)[0]) if each else np.nan

        r2star, contrasts = np.array(value(fit.maps.get("R2starmap"))), []
        times = np.linspace(
            0, 1.08 * max((max(c.echo_times, default=0) for c in fit.contrasts), default=0), CURVE_POINTS
        )
        for index, contrast in enumerate(fit.contrasts):
            s0 = np.array(value(fit.s0[contrast.name]))
            contrasts.append(
                {
                    "name": contrast.name,
                    "echoTimes": contrast.echo_times or [0],
                    "echoes": fit.scans[index].corrected(here)[0].ravel().tolist() if fit.scans else [],
                    "curve": [decay_signal(s0, r2star, time) for time in times],
                }
            )
        parameters = [
            {"name": name, "value": value(each), "error": value(fit.errors.get(name)), "units": UNITS[name]}
            for name, each in fit.maps.items()
        ]
        signal = "S0" if "R2starmap" in fit.maps else "Signal"
        parameters += [
            {"name": f"{signal} {name}", "value": value(s0), "error": None, "units": ""} for name, s0 in fit.s0.items()
        ]
        return {
            "name": stored.name,
            "times": times,
            "contrasts": contrasts,
            "parameters": parameters,
            "notes": fit.notes,
        }
