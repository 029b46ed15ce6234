"""What may leave a scanner's header. Text is dropped unless it is listed here; faces stay in the images."""

import datetime
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from pydicom.datadict import dictionary_VR, tag_for_keyword

from bids_qmri.dicom.ascconv import flatten
from bids_qmri.dicom.header import CSA_IMAGE, CSA_SERIES, NUMERIC_VRS, PRIVATE, Header

# Text that the scanner writes and no operator types.
SCANNER_TEXT = frozenset((
    "Modality", "Manufacturer", "ManufacturerModelName", "ManufacturersModelName", "SoftwareVersions", "ImageType",
    "ImageTypeText", "MRAcquisitionType", "ScanningSequence", "SequenceVariant", "ScanOptions", "SequenceName",
    "PulseSequenceName", "PulseSequenceType", "PatientPosition", "BodyPart", "ReceiveCoilName", "TransmitCoilName",
    "ReceiveCoilActiveElements", "CoilString", "CoilCombinationMethod", "MatrixCoilMode", "SpoilingType", "Units",
    "ParallelAcquisitionTechnique", "PartialFourierDirection", "PhaseEncodingDirection", "PhaseEncodingAxis",
    "SliceEncodingDirection", "InPlanePhaseEncodingDirectionDICOM", "ImagedNucleus", "ArterialSpinLabelingType",
    "ConversionSoftware", "ConversionSoftwareVersion",
))  # fmt: skip
BODY_KEYS = ("PatientAge", "PatientSex", "PatientSize", "PatientWeight")
_IDENTIFYING = re.compile(r"(Other)?Patients?(Name|ID|Birth(Date|Name))|\w*(Physician|Operator)|AccessionNumber")
_PERSONAL_NUMBER = re.compile(r"Patient(?!DICOM)|Weight|Birth|Date|Serial|Pregnan|Accession|StudyID")
_PATIENT_GROUPS = (0x0010, 0x0012, 0x0032, 0x0038, 0x0040)
OLDEST_AGE = 89  # higher ages are rare enough to identify
REDACTED = "X"


def printable(text: str) -> str:
    """Header text that cannot break a line or steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else isinstance(value, int | float)


def _numbers_only(content: Any) -> Any:
    """The numbers of a vendor's private section."""
    if isinstance(content, list):
        return [_numbers_only(item) for item in content]
    if not isinstance(content, Mapping):
        return content if _is_numeric(content) else None
    kept = {key: _numbers_only(value) for key, value in content.items() if not _PERSONAL_NUMBER.search(key)}
    return {key: value for key, value in kept.items() if any(leaf is not None for leaf in flatten(value).values())}


def _age(header: Header) -> float | None:
    with suppress(ValueError):
        born, scanned = (
            datetime.datetime.strptime(header.text(key), "%Y%m%d") for key in ("PatientBirthDate", "StudyDate")
        )
        if scanned > born:
            return round((scanned - born).days / 365.25, 1)
    stated = re.fullmatch(r"([0-9]{1,3}(?:\.[0-9]+)?)([DWMY]?)", header.text("PatientAge"))
    return round(float(stated[1]) / {"D": 365.25, "W": 52.18, "M": 12}.get(stated[2], 1), 1) if stated else None


class Anonymiser:
    """Applies a level: `none`, `basic` or `full`. It learns the names and numbers to redact from the headers."""

    def __init__(self, level: str, headers: Iterable[Header]) -> None:
        self.level = level
        values = {str(v).strip() for header in headers for key, v in header.content.items() if _IDENTIFYING.match(key)}
        words = values | {word for value in values for word in re.findall(r"[^\W_]+", value)}
        long = [re.escape(word) for word in sorted(words, key=lambda word: (-len(word), word)) if len(word) >= 5]
        short = [
            rf"(?<![^\W_]){re.escape(word)}(?![^\W_])"
            for word in sorted(words)
            if 2 <= len(word) < 5 and not word.isdigit()
        ]
        self._identifying = re.compile("|".join([*long, *short, "(?!)"]), re.IGNORECASE)

    def text(self, text: str) -> str:
        """A file or protocol name on one printable line, without the names and numbers of people."""
        return printable(text if self.level == "none" else self._identifying.sub(REDACTED, text))

    def series_name(self, header: Header) -> str:
        """What to call a series in logs and file names. On GE scanners the protocol's name is that of the visit."""
        keys = ["ProtocolName", "SeriesDescription"]
        typed = "" if self.level == "full" else header.text(*(reversed(keys) if header.is_from("GE") else keys))
        return self.text(typed or header.sequence)

    def sidecar(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Numbers and the scanner's own text; at `basic` also the protocol's name and the time of day."""
        if self.level == "none":
            return dict(values)
        kept = {
            k: v for k, v in values.items() if k in SCANNER_TEXT or (_is_numeric(v) and not _PERSONAL_NUMBER.search(k))
        }
        if self.level == "basic":
            kept |= {key: self.text(str(values[key])) for key in ("ProtocolName", "AcquisitionTime") if key in values}
        return kept

    def body(self, header: Header) -> dict[str, Any]:
        """Age in years, sex, height in metres and weight in kg, as far as they are known and may stay."""
        if self.level == "full":
            return {}
        age, sex = _age(header), header.text("PatientSex").upper()
        known = {
            "age": min(age, OLDEST_AGE) if age and self.level == "basic" else age,
            "sex": sex if sex in ("M", "F", "O") else None,
            "height": header.number("PatientSize"),
            "weight": header.number("PatientWeight"),
        }
        return {key: value for key, value in known.items() if value}

    def header(self, header: Header) -> dict[str, Any]:
        """The whole header; above `none`, its numbers and coded values, without dates, UIDs and typed text."""
        if self.level == "none":
            return dict(header.content)
        body = self.body(header)
        stays = {
            key: body[name]
            for key, name in zip(BODY_KEYS, ("age", "sex", "height", "weight"), strict=True)
            if name in body
        }
        return self._coded(header.content) | stays

    def _coded(self, content: Mapping[str, Any]) -> dict[str, Any]:
        kept: dict[str, Any] = {}
        for key, value in content.items():
            tag = tag_for_keyword(key)
            kind = dictionary_VR(tag)[:2] if tag and tag >> 16 not in _PATIENT_GROUPS else None
            if key in (CSA_IMAGE, CSA_SERIES):
                kept[key] = _numbers_only(value)
            elif kind == "SQ" and isinstance(value, list):
                kept[key] = [self._coded(item) for item in value if isinstance(item, Mapping)]
            elif key in SCANNER_TEXT or key in PRIVATE.values() or kind in NUMERIC_VRS or kind == "CS":
                kept[key] = value
        return kept
