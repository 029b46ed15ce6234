"""Enhanced files whose frames are of several kinds, cut into one file for each kind.

Every converted image then has a header of its own, as it has when the scanner writes one file for each slice.
"""

from pathlib import Path

import pydicom
from pydicom.encaps import encapsulate, generate_frames

from bids_qmri.dicom.header import FRAMES, quietly
from bids_qmri.dicom.parameters import ice_echo

ICE_DIMENSIONS, PHILIPS_IMAGE_TYPE = 0x00211106, 0x20051011
# What tells frames apart, in whichever functional group it stands
_KIND_KEYS = (
    "EffectiveEchoTime", "EchoNumbers", "RepetitionTime", "FlipAngle", "InversionTimes", "InversionTime", "FrameType",
    "ImageType", "ComplexImageComponent", "MagnetizationTransfer", PHILIPS_IMAGE_TYPE,
)  # fmt: skip
_KIND_TAGS = [pydicom.tag.Tag(key) for key in _KIND_KEYS]


def _groups(frame: pydicom.Dataset) -> list[pydicom.Dataset]:
    return [element.value[0] for element in frame if element.VR == "SQ" and element.value]


def frame_kinds(dataset: pydicom.Dataset) -> dict[str, list[int]]:
    """The indices of the frames of each kind; empty for a file that is not enhanced."""
    kinds: dict[str, list[int]] = {}
    for index, frame in enumerate(dataset.get(FRAMES, [])):
        groups = _groups(frame)
        values = [group[tag].value for group in groups for tag in _KIND_TAGS if tag in group]
        echoes = [ice_echo(group[ICE_DIMENSIONS].value) for group in groups if ICE_DIMENSIONS in group]
        kinds.setdefault(str([values, echoes]), []).append(index)
    return kinds


def _frame_bytes(dataset: pydicom.Dataset, count: int) -> list[bytes]:
    if dataset.file_meta.TransferSyntaxUID.is_compressed:
        return list(generate_frames(dataset.PixelData, number_of_frames=count))
    size = dataset.Rows * dataset.Columns * dataset.SamplesPerPixel * dataset.BitsAllocated // 8
    pixels = dataset.PixelData
    return [pixels[index * size : (index + 1) * size] for index in range(count)]


def split_frames(path: Path, folder: Path) -> list[Path]:
    """Write the frames of each kind to a file in `folder`. Compressed frames stay compressed."""
    folder.mkdir(parents=True)
    paths: list[Path] = []
    with quietly():
        dataset = pydicom.dcmread(path, force=True)
        kinds, frames = frame_kinds(dataset), list(dataset[FRAMES].value)
        pixels = _frame_bytes(dataset, len(frames))
        compressed = dataset.file_meta.TransferSyntaxUID.is_compressed
        for indices in kinds.values():
            own = [pixels[index] for index in indices]
            dataset.PixelData = encapsulate(own) if compressed else b"".join(own)
            dataset.NumberOfFrames = len(indices)
            dataset[FRAMES].value = [frames[index] for index in indices]
            for group in _groups(frames[indices[0]]):  # the file's own values say MIXED
                if kind := [word for word in group.get("ImageType") or group.get("FrameType") or [] if word]:
                    dataset.ImageType = kind
                if component := group.get("ComplexImageComponent"):
                    dataset.ComplexImageComponent = component
            paths.append(folder / f"{len(paths)}.dcm")
            dataset.save_as(paths[-1])
    return paths
