"""What the commands on plain files share: checked inputs, and outputs that never replace an input."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_qmri import __version__
from bids_qmri.dataset.plain import Sidecar
from bids_qmri.errors import InputError
from bids_qmri.files import atomic_path, beside, read_json, write_json, write_table
from bids_qmri.imaging import stimulate
from bids_qmri.imaging.formats import header_repetition_time, read_series
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import write_image
from bids_qmri.report.columns import describe_columns
from bids_qmri.settings.declare import as_record
from bids_qmri.settings.series import InputSettings, MaskedSettings, TimedSettings
from bids_qmri.timeseries.volumes import parse_volumes

log = logging.getLogger(__name__)
Value = TypeVar("Value")


def required(value: Value | None, flag: str) -> Value:
    """A setting that has no default."""
    if value is None:
        raise InputError(f"{flag} is needed. --help describes it.")
    return value


def period(text: str | None, series: np.ndarray, flag: str) -> np.ndarray:
    """The volumes that a required flag names."""
    return parse_volumes(required(text, flag), series.shape[-1], flag)


def read_single(path: Path, settings: InputSettings, like: Image | None = None) -> Image:
    """A 3D image in any format, which must lie on the grid of `like` if that is given."""
    image = read_series([path], dataclasses.replace(settings, slices=None))
    if image.data.shape[3] != 1:
        raise InputError(f"{path} holds {image.data.shape[3]} volumes where one is expected. Average or split it.")
    if like is not None and not image.grid.matches(like.grid):
        raise InputError(
            f"{path} differs in size or position from the images it goes with. Bring it onto their grid, for example "
            "with `bids_qmri series transform --target`."
        )
    return image.with_data(image.data[..., 0])


def read_mask(settings: MaskedSettings, like: Image) -> np.ndarray:
    """The voxels to compute: all, without a mask."""
    if settings.mask is None:
        return np.ones(like.data.shape[:3], bool)
    mask = read_single(settings.mask, settings, like).data > 0
    if not mask.any():
        raise InputError(f"{settings.mask} has no voxel above 0. Is it the right mask?")
    return mask


def voxel_region(settings: TimedSettings, like: Image) -> np.ndarray:
    """The voxels that `--voxel` names."""
    region = np.zeros(like.data.shape[:3], bool)
    for start in range(0, len(settings.voxel), 3):
        voxel = settings.voxel[start : start + 3]
        if len(voxel) != 3 or not all(0 <= index < region.shape[axis] for axis, index in enumerate(voxel)):
            raise InputError(f"--voxel takes three indices, from 0 and below {region.shape}, but has {voxel}.")
        region[voxel] = True
    return region


def repetition_time(paths: Sequence[Path], given: float | None = None) -> float | None:
    """Seconds per volume: as given, else from the first file's sidecar, else from its header."""
    return given or Sidecar(paths[0]).number("RepetitionTime", 1e-4, 100) or header_repetition_time(paths[0])


def _parts(path: Path) -> list[Path]:
    """All files of an image."""
    if path.suffix.lower() in stimulate.SUFFIXES:
        return list(stimulate.file_pair(path))
    return [path.with_suffix(suffix) for suffix in (".img", ".hdr")] if path.suffix in (".img", ".hdr") else [path]


@dataclasses.dataclass(frozen=True)
class Outputs:
    """Writes the results of one command. Images get a sidecar, and NaN outside `mask`."""

    sources: Sequence[Path]
    settings: InputSettings
    method: str
    mask: np.ndarray | None = None

    def _inputs(self) -> Iterator[Path]:
        yield from self.sources
        for value in vars(self.settings).values():
            yield from (item for item in (value if isinstance(value, tuple) else [value]) if isinstance(item, Path))

    def _claim(self, path: Path) -> None:
        inputs = [part for source in self._inputs() for part in _parts(source) if part.exists()]
        for part in filter(Path.exists, _parts(path)):
            if any(map(part.samefile, inputs)):
                raise InputError(f"{part} is an input, and is never overwritten. Choose another output.")
            if not getattr(self.settings, "overwrite", True):
                raise InputError(f"{part} exists. Choose another name, or add --overwrite.")
        log.info("Writing %s", path)

    def image(self, image: Image, path: Path, units: str, seconds: float | None = None, **details: Any) -> None:
        """NIfTI or STIMULATE, by the name. `seconds` is the time per volume; `details` go into the sidecar."""
        sidecar = beside(path, ".json")
        shared = any(beside(source, ".json").resolve() == sidecar.resolve() for source in self._inputs())
        keep_sidecar = shared and sidecar.exists()  # a conversion in place: the input's sidecar serves both
        self._claim(path)
        if not keep_sidecar and sidecar.exists() and not getattr(self.settings, "overwrite", True):
            raise InputError(f"{sidecar} exists. Choose another name, or add --overwrite.")
        data = image.data[..., 0] if image.data.shape[3:] == (1,) else image.data
        if self.mask is not None:
            data = np.where(self.mask.T, data.T, np.float32(np.nan)).T
        if path.suffix.lower() in stimulate.SUFFIXES:
            big_endian = getattr(self.settings, "byte_order", "big") == "big"
            stimulate.write_stimulate(
                image.with_data(data), path, getattr(self.settings, "data_type", None), big_endian
            )
        else:
            write_image(image.with_data(data), path, seconds)
        record = {
            "Units": units,
            "EstimationAlgorithm": self.method,
            **({"RepetitionTime": seconds} if seconds else {}),
            **details,
            "Sources": [source.name for source in self.sources],
            "Settings": as_record(self.settings),
            "GeneratedBy": {"Name": "bids_qmri", "Version": __version__},
        }
        if not keep_sidecar:
            write_json(record, sidecar)

    def maps(self, folder: Path, like: Image, maps: dict[str, tuple[np.ndarray, str]], **details: Any) -> None:
        """Each name's values, with their unit, as `name.nii.gz`."""
        for name, (values, units) in maps.items():
            self.image(like.with_data(values), folder / f"{name}.nii.gz", units, **details)

    def picture(self, png: bytes, path: Path) -> None:
        if path.suffix.lower() != ".png":
            raise InputError(f"{path} must end in .png.")
        self._claim(path)
        with atomic_path(path) as partial:
            partial.write_bytes(png)

    def table(self, columns: dict[str, Any], path: Path) -> None:
        """A TSV, with a sidecar on its columns unless another file's sidecar has that name."""
        self._claim(path)
        write_table((dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)), path)
        sidecar = beside(path, ".json")
        if not sidecar.exists() or _describes_columns(sidecar):
            write_json(describe_columns("series", columns), sidecar)


def _describes_columns(sidecar: Path) -> bool:
    with suppress(InputError):
        content = read_json(sidecar)
        return content == describe_columns("series", content)
    return False
