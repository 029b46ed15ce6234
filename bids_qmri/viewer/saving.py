"""What the page saves, in the formats of the other commands. Each method returns the name that it wrote."""

from typing import Any

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.files import write_text
from bids_qmri.settings.series import InputSettings
from bids_qmri.timeseries.transform import transform_series
from bids_qmri.tools.activation import IGNORED
from bids_qmri.tools.files import Outputs
from bids_qmri.tools.series import AS_INPUT, ORDERS
from bids_qmri.tools.transforms import read_transform
from bids_qmri.viewer.alignment import Pose
from bids_qmri.viewer.courses import Course, Courses, in_use
from bids_qmri.viewer.library import Library
from bids_qmri.viewer.slicing import Slicer


class Saver:
    """`name` is a plain file name in the output folder, and `replace` the user's consent to overwrite it."""

    def __init__(self, library: Library, slicer: Slicer, courses: Courses) -> None:
        self.library, self.slicer, self.courses = library, slicer, courses

    def _outputs(self, key: str, method: str = "") -> Outputs:
        entry = self.library.entry(key)
        return Outputs(entry.paths, entry.reading if entry.paths else InputSettings(), method)

    def course(self, name: str, replace: bool, series: str, region: list[int], seconds: float | None) -> str:
        """As `series timecourse` writes it."""
        path, found = self.library.target(name, ".tsv", replace), self.courses.region(series, region)
        numbers = np.arange(len(found["mean"]))
        timing = {"time": numbers * seconds} if seconds else {}
        self._outputs(series).table({"volume": numbers + 1, **timing, "mean": found["mean"], "sd": found["sd"]}, path)
        return path.name

    def reference(self, name: str, replace: bool, series: str, reference: Course, skip: int) -> str:
        """As `correlate` writes and reads it, so a high signal is scaled below the mark of an ignored volume."""
        path, values = self.library.target(name, ".tsv", replace), in_use(reference, skip)
        if (peak := np.nanmax(values, initial=0)) > 30000:
            values *= 10000 / peak
        self._outputs(series).table({"reference": np.nan_to_num(values, nan=IGNORED)}, path)
        return path.name

    def result(self, name: str, replace: bool, image: str, series: str, method: str, details: dict[str, Any]) -> str:
        """A computed map, with the `details` of its model in the sidecar."""
        path, entry = self.library.target(name, ".nii.gz", replace), self.library.entry(image)
        self._outputs(series, method).image(self.library.image(image), path, entry.units, Model=details)
        return path.name

    def _matrices(self, source: str, alignment: dict[str, Any]) -> np.ndarray:
        return self.slicer.pair(source, alignment["reference"]).matrices(alignment["poses"], alignment["perSlice"])

    def transform(self, name: str, replace: bool, source: str, alignment: dict[str, Any]) -> str:
        """As `series transform` reads it."""
        path, matrices = self.library.target(name, ".txt", replace), self._matrices(source, alignment)
        rows = matrices.reshape(-1, matrices.shape[-1])
        write_text("".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in rows), path)
        return path.name

    def reopen_transform(self, file: str, source: str, reference: str) -> dict[str, list[Pose] | bool]:
        poses, per_slice = self.slicer.pair(source, reference).poses(read_transform(self.library.text_path(file)))
        return {"poses": poses, "perSlice": per_slice}

    def moved(
        self,
        name: str,
        replace: bool,
        image: str,
        source: str,
        alignment: dict[str, Any],
        interpolation: str,
        seconds: float | None,
    ) -> str:
        """An image or series that lies where the source does, moved onto the reference's grid."""
        path = self.library.target(name, ".nii.gz", replace)
        series, pair = self.library.image(image), self.slicer.pair(source, alignment["reference"])
        if alignment["perSlice"] and not series.grid.matches(pair.source):
            raise InputError("Slice transforms count the source's voxels. Apply them to an image on the source's grid.")
        matrices = self._matrices(source, alignment)
        moved = transform_series(series, matrices, pair.reference, ORDERS[interpolation])
        if np.isnan(moved.data).all():
            raise InputError("The image lands outside the reference. Check the registration.")
        outputs = self._outputs(image, f"Registered by hand; resampled once ({interpolation})")
        outputs.image(moved, path, AS_INPUT, seconds, Transform=matrices)
        return path.name
