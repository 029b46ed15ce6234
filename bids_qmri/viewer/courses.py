"""Time courses, and the analyses that the page runs on them. A region is a list of flat voxel indices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bids_qmri.dataset.plain import read_events, read_reference
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.tables import has_column, read_numbers
from bids_qmri.timeseries import activation, correlation
from bids_qmri.timeseries.volumes import parse_volumes, time_course
from bids_qmri.viewer.library import Library

MAX_GRAPHS_PER_SIDE = 25
Course = Sequence[float | None]


def in_use(values: Course, skip: int) -> np.ndarray:
    """A course from the page, with NaN for its ignored volumes and for the first `skip`."""
    course = np.array(values, float)
    course[: max(skip, 0)] = np.nan
    return course


def _within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} is {value}. Choose a value from {low} to {high}.")


class Courses:
    def __init__(self, library: Library) -> None:
        self.library = library

    def grid(self, series: str, voxels: list[list[int]]) -> np.ndarray:
        """The courses of voxels, end to end. NaN outside the series."""
        _within("The number of graphs", len(voxels), 1, MAX_GRAPHS_PER_SIDE**2)
        data = self.library.image(series).data
        indices = np.array(voxels, int)
        inside = ((indices >= 0) & (indices < data.shape[:3])).all(axis=1)
        courses = np.full((len(indices), data.shape[3]), np.nan, np.float32)
        courses[inside] = data[tuple(indices[inside].T)]
        return courses

    def region(self, series: str, region: list[int]) -> dict[str, Any]:
        """Mean and SD of each volume."""
        data = self.library.image(series).data
        mask = np.zeros(data.shape[:3], bool)
        mask.flat[region] = True
        return dict(zip(("mean", "sd", "count"), time_course(data, mask), strict=True))

    def from_file(self, series: str, file: str, seconds: float | None) -> list[np.ndarray]:
        """The columns of a reference file, the mean in a saved time course, or the response to a table of events."""
        path = self.library.text_path(file)
        count = self.library.image(series).data.shape[3]
        if has_column(path, "onset") and has_column(path, "duration"):
            if not seconds:
                raise InputError("Events need the time per volume. Start the viewer with --repetition-time.")
            return [correlation.event_reference(*read_events(path), np.arange(count) * seconds)]
        columns = read_reference(path, count).T
        if all(has_column(path, name) for name in ("volume", "mean", "sd")):
            return [
                read_numbers(path, allow_missing=True)[:, -2]
            ]  # signal, in which no value marks a volume as ignored
        return list(columns)

    def smooth(self, reference: Course, skip: int) -> np.ndarray:
        """A median of 3 over the volumes in use."""
        return np.append(np.array(reference[:skip], float), correlation.median_of_three(in_use(reference, skip))[skip:])

    def _results(self, like: Image, maps: dict[str, tuple[np.ndarray, str]]) -> list[dict[str, Any]]:
        entries = (self.library.add_result(name, like.with_data(data), units) for name, (data, units) in maps.items())
        return [entry.summary() for entry in entries]

    def correlate(self, series: str, reference: Course, orts: list[Course], polort: int, skip: int) -> dict[str, Any]:
        """The FIM, whose maps join the library."""
        _within("Polort", polort, -1, 20)
        image = self.library.image(series)
        nuisance = correlation.nuisance_terms(image.data.shape[3], polort, [np.array(ort, float) for ort in orts])
        found = correlation.partial_correlation(image.data, in_use(reference, skip), nuisance)
        maps = {
            "FIM intensity": (found.intensity, "signal per unit of reference"),
            "FIM correlation": (found.correlation, "correlation"),
        }
        return {"maps": self._results(image, maps), "degreesOfFreedom": found.degrees_of_freedom}

    def _shape(self, series: str, stimulation: str, rise: float, fall: float) -> tuple[np.ndarray, float, float]:
        count = self.library.image(series).data.shape[3]
        _within("The rise", rise, 0, count)
        _within("The fall", fall, 0, count)
        return parse_volumes(stimulation, count, "The stimulation"), rise, fall

    def boxcar(self, series: str, stimulation: str, rise: float, fall: float) -> dict[str, Any]:
        """The unshifted model, and each block's first and last volume, counted from 1."""
        shape = self._shape(series, stimulation, rise, fall)
        edges = np.flatnonzero(np.diff(shape[0], prepend=False, append=False)).reshape(-1, 2)
        return {"model": activation.boxcar(*shape), "blocks": edges + np.array([1, 0])}

    def fit_boxcar(self, series: str, model: dict[str, Any], max_shift: float, polort: int) -> list[dict[str, Any]]:
        """Fit the `model` (the keywords of `boxcar`) at shifts up to `max_shift` percent. The maps join the library."""
        _within("The largest shift", max_shift, 0, 10)
        _within("Polort", polort, 0, 20)
        image = self.library.image(series)
        fit = activation.fit_boxcar(image.data, *self._shape(series, **model), max_shift / 100, polort)
        maps = {
            "Boxcar percent change": (fit.percent_change, "percent"),
            "Boxcar p": (fit.p, "probability"),
            "Boxcar r": (fit.r, "correlation"),
            "Boxcar shift": (fit.shift, "volumes"),
        }
        return self._results(image, maps)
