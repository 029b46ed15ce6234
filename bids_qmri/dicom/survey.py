"""Sorting a folder of DICOM files into series, whatever their names and subfolders."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from bids_qmri.dicom.header import FRAMES, quietly, read_header
from bids_qmri.dicom.series import Export, Instance, Series
from bids_qmri.errors import InputError
from bids_qmri.files import parse_number
from bids_qmri.progress import track

MAX_FILES = 1_000_000
MR_IMAGE_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.4{ending}" for ending in ("", ".1", ".4"))
PIXEL_DATA, GE_IMAGE_TYPE, UNDEFINED_LENGTH = 0x7FE00010, 0x0043102F, 0xFFFFFFFF
DICOM_ENDINGS = (".dcm", ".ima", ".dicom")
KIND_KEYS = ("EchoTime", "EchoNumbers", "RepetitionTime", "FlipAngle", "InversionTime", "ImageType", "Rows", "Columns")
_FRAME_TIMINGS = {
    "EchoTime": ("MREchoSequence", "EffectiveEchoTime"),
    "RepetitionTime": ("MRTimingAndRelatedParametersSequence", "RepetitionTime"),
    "FlipAngle": ("MRTimingAndRelatedParametersSequence", "FlipAngle"),
}


def list_files(folder: Path) -> list[Path]:
    """Every file that is not hidden, following each linked folder once."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder of the export, and unpack archives first.")
    files: list[Path] = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := Path(parent).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
        if len(files) > MAX_FILES:
            raise InputError(f"{folder} holds more than the limit of {MAX_FILES:,} files. Import a part of it.")
    return files


def is_dicom(path: Path) -> bool:
    """By its first bytes; old files have no preamble."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or start[:4] in (b"\x08\0\0\0", b"\x08\0\x05\0", b"\x08\0\x08\0")


def _timings(dataset: pydicom.Dataset) -> dict[str, set[float]]:
    groups = [*dataset.get("SharedFunctionalGroupsSequence", []), *dataset.get(FRAMES, [])]
    timings = {}
    for key, (sequence, name) in _FRAME_TIMINGS.items():
        found = [dataset.get(key), dataset.get(name), *(item.get(name) for g in groups for item in g.get(sequence, []))]
        timings[key] = {number for value in found if (number := parse_number(value)) is not None}
    return timings


def _instance(dataset: pydicom.Dataset, path: Path) -> Instance:
    timings, position = _timings(dataset), None
    place, axes = dataset.get("ImagePositionPatient"), dataset.get("ImageOrientationPatient")
    if place and axes and "MOSAIC" not in dataset.get("ImageType", []) and int(dataset.get("NumberOfFrames") or 1) == 1:
        position = float(np.cross(*np.array(axes, float).reshape(2, 3)) @ np.array(place, float))
    frame_types = {
        str(kind.get("FrameType"))
        for frame in dataset.get(FRAMES, [])
        for kind in frame.get("MRImageFrameTypeSequence", [])
    }
    kind: tuple[Any, ...] = (
        *(str(dataset.get(key)) for key in KIND_KEYS),
        str([*map(sorted, timings.values()), sorted(frame_types)]),
    )
    if str(dataset.get("Manufacturer")).upper().startswith("GE") and GE_IMAGE_TYPE in dataset:
        kind += (str(dataset[GE_IMAGE_TYPE].value),)
    return Instance(path, kind, int(dataset.get("AcquisitionNumber") or 1), position, timings)


def _is_whole(dataset: pydicom.Dataset, path: Path) -> bool:
    pixels: Any = dataset.get_item(PIXEL_DATA, keep_deferred=True) if PIXEL_DATA in dataset else None
    if pixels is None:
        return False
    deflated = dataset.file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian
    length = getattr(pixels, "length", UNDEFINED_LENGTH)
    return deflated or length == UNDEFINED_LENGTH or pixels.value_tell + length <= path.stat().st_size


def survey(files: list[Path]) -> Export:
    """The MR series among the files. Copies of a file count once."""
    series: dict[tuple[str, ...], Series] = {}
    damaged, seen, broken = [], set(), set()
    for path in track(files, "Reading headers"):
        try:
            if not is_dicom(path):
                if (
                    path.suffix.lower() in DICOM_ENDINGS
                    or not path.exists()
                    or (path.is_file() and not path.stat().st_size)
                ):
                    damaged.append((path, "is empty or not DICOM"))
                continue
            with quietly():
                dataset = pydicom.dcmread(path, defer_size=512, force=True)
                sop_class = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
                if sop_class and len(dataset) > 1 and sop_class not in MR_IMAGE_CLASSES:
                    continue
                key = tuple(str(dataset.get(name)) for name in ("SeriesInstanceUID", "SeriesNumber", "PatientID"))
                identity = (*key, str(dataset.get("SOPInstanceUID") or path), str(dataset.get("InstanceNumber")))
                if not _is_whole(dataset, path):
                    damaged.append((path, "is truncated"))
                    broken.add(identity)
                elif identity not in seen:
                    instance = _instance(dataset, path)
                    seen.add(identity)
                    if key not in series:
                        series[key] = Series(read_header(path))
                    series[key].instances.append(instance)
        except OSError as error:
            damaged.append((path, f"cannot be read ({error.strerror or 'it is damaged'})"))
        except Exception:  # pydicom raises whatever its parser meets
            damaged.append((path, "is damaged"))
    for identity in broken - seen:
        if identity[:3] in series:
            series[identity[:3]].defect = "one of its files is truncated"
    return Export(list(series.values()), damaged)
