"""A DICOM header as plain data, laid out like the hMRI toolbox's `acqpar`. Times are milliseconds."""

import functools
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydicom
from pydicom.multival import MultiValue

from bids_qmri.dicom.ascconv import BEGIN, LONGEST_NUMBER, flatten, parse_ascconv
from bids_qmri.files import parse_number

CSA_IMAGE, CSA_SERIES, PROTOCOL = "CSAImageHeaderInfo", "CSASeriesHeaderInfo", "MrPhoenixProtocol"
FRAMES = "PerFrameFunctionalGroupsSequence"
NUMERIC_VRS = frozenset(("DS", "IS", "FL", "FD", "SL", "SS", "SV", "UL", "US", "UV"))
# Private elements that are read, by the start of their creator, their group and their offset.
PRIVATE = {
    ("GEMS_ACQU_01", 0x19, 0x7E): "PlannedEchoes",
    ("GEMS_ACQU_01", 0x19, 0x9C): "PulseSequenceName",
    ("GEMS_RELA_01", 0x21, 0x4F): "LocationsInAcquisition",
    ("SIEMENS MR SDI", 0x21, 0x06): "ICE_Dims",
    ("SIEMENS MR SDI", 0x21, 0x1C): "PhaseEncodingDirectionPositive",
    ("SIEMENS MR SDI", 0x21, 0x4F): "ImaCoilString",
    ("SIEMENS MR SDI", 0x21, 0x53): "BandwidthPerPixelPhaseEncode",
    ("SIEMENS MR SDI", 0x21, 0x75): "ImageTypeText",
    ("SIEMENS MR SDS", 0x21, 0x5A): "ScanningSequence",
    ("SIEMENS MR SDS", 0x21, 0x5B): "SequenceVariant",
    ("SIEMENS MR SDS", 0x21, 0x5C): "ScanOptions",
    ("PHILIPS IMAGING DD 001", 0x2001, 0x14): "PlannedEchoes",
    ("PHILIPS IMAGING DD 001", 0x2001, 0x18): "NumberOfSlicesMR",
    ("PHILIPS MR IMAGING DD 001", 0x2005, 0x30): "RepetitionTimes",
}
# Sequences whose content describes the image itself, and is lifted to the top of the tidied header.
_LIFTED = re.compile(
    r"(SharedFunctionalGroups|PerFrameFunctionalGroups|MR\w+|Plane\w+|PixelMeasures|FrameContent)Sequence"
)


@dataclass(frozen=True, eq=False)
class Header:
    """Look-ups that find a key at the top level or in the Siemens CSA headers, and that never raise."""

    content: Mapping[str, Any]

    def _section(self, name: str) -> Mapping[str, Any]:
        section = self.content.get(name)
        return section if isinstance(section, Mapping) else {}

    def get(self, key: str) -> Any:
        sources = (self.content, self._section(CSA_IMAGE), self._section(CSA_SERIES))
        return next((source[key] for source in sources if source.get(key) not in (None, "", [])), None)

    def number(self, key: str) -> float | None:
        value = self.get(key)
        return parse_number(value[0] if isinstance(value, list) else value)

    def text(self, *keys: str) -> str:
        """The first of the keys that is there; several values are joined by backslashes."""
        value = next((found for key in keys if (found := self.get(key)) is not None), "")
        return "\\".join(str(item).strip() for item in (value if isinstance(value, list) else [value]))

    def words(self, *keys: str) -> list[str]:
        """The values of all the keys, in upper case."""
        found = (word.strip().upper() for key in keys for word in self.text(key).split("\\"))
        return list(dict.fromkeys(word for word in found if word))

    @functools.cached_property
    def protocol(self) -> dict[str, Any]:
        """The Siemens protocol under flat, lower-case keys."""
        series = self._section(CSA_SERIES)
        content = series.get(PROTOCOL) or series.get("MrProtocol") or {}
        content = parse_ascconv(content) if isinstance(content, str) else flatten(content)
        return {key.lower(): value for key, value in content.items()}

    def setting(self, key: str) -> float | None:
        """A number of the protocol. The toolbox writes an array of one as a plain number."""
        key = key.lower()
        value = self.protocol.get(key, self.protocol.get(key.removesuffix("[0]")))
        return None if isinstance(value, str) and len(value) > LONGEST_NUMBER else parse_number(value)

    def is_from(self, vendor: str) -> bool:
        """Whether the manufacturer is GE, PHILIPS or SIEMENS."""
        return self.text("Manufacturer").upper().startswith(vendor)

    @property
    def sequence(self) -> str:
        return self.text("SequenceName", "PulseSequenceName")


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the readers' warnings, which quote header values."""
    logger = pydicom.config.logger
    disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.disabled = disabled


def _plain(value: Any, numeric: bool) -> Any:
    if isinstance(value, MultiValue | list | tuple):
        return [_plain(item, numeric) for item in value]
    if numeric:
        return int(value) if isinstance(value, int) else parse_number(value)
    return str(value).strip()


def _csa(raw: bytes) -> dict[str, Any]:
    from nibabel.nicom import csareader

    content = {}
    for name, tag in csareader.read(raw)["tags"].items():
        items = [item for item in tag["items"] if not isinstance(item, bytes) and item != ""]
        if items and name not in (PROTOCOL, "MrProtocol"):
            content[name] = items[0] if len(items) == 1 else items
    return content


def _read_private(element: pydicom.DataElement, top: dict[str, Any]) -> None:
    creator, offset = str(element.private_creator or "").upper(), element.tag.element & 0xFF
    if isinstance(element.value, bytes):
        if BEGIN.encode() in element.value:
            top.setdefault(CSA_SERIES, {})[PROTOCOL] = parse_ascconv(element.value.decode("latin-1"))
        if creator == "SIEMENS CSA HEADER" and offset in (0x10, 0x20):
            top.setdefault(CSA_IMAGE if offset == 0x10 else CSA_SERIES, {}).update(_csa(element.value))
        return
    for (start, *place), name in PRIVATE.items():
        if place == [element.tag.group, offset] and creator.startswith(start):
            top.setdefault(name, _plain(element.value, element.VR in NUMERIC_VRS))


def _tidy(dataset: pydicom.Dataset, into: dict[str, Any]) -> dict[str, Any]:
    lifted = []
    for tag in sorted(dataset.keys()):
        with suppress(Exception):  # one malformed element must not cost the others
            element = dataset[tag]
            if element.is_empty:
                continue
            if element.VR == "SQ" and (element.is_private or _LIFTED.fullmatch(element.keyword)):
                lifted.append(element.value[0])
            elif element.is_private:
                _read_private(element, into)
            elif element.VR == "SQ":
                into.setdefault(element.keyword, [_tidy(item, {}) for item in element.value])
            elif element.keyword and not isinstance(element.value, bytes):
                into.setdefault(element.keyword, _plain(element.value, element.VR in NUMERIC_VRS))
    for item in lifted:
        _tidy(item, into)
    return into


def read_header(path: Path) -> Header:
    """The header of a file; of an enhanced file, with the values of its first frame."""
    with quietly():
        return Header(_tidy(pydicom.dcmread(path, stop_before_pixels=True, force=True), {}))
