"""Settings of the DICOM import."""

from dataclasses import dataclass
from pathlib import Path

from bids_qmri.settings.declare import option


@dataclass(frozen=True, kw_only=True)
class ImportSettings:
    """What to import, under which names, and how much of the headers to keep."""

    participant_label: str | None = option(
        None, "the subject's label in the dataset; sub- is optional", metavar="LABEL"
    )
    session_label: str | None = option(None, "the session's label; ses- is optional", metavar="LABEL")
    patient_id: str | None = option(None, "take only the patient with this DICOM PatientID", metavar="ID")
    visit: int | None = option(
        None, "take only this of the visits, which are listed if there are several", limits=(1, 1e6)
    )
    protocol: tuple[str, ...] = option(
        (), "take only series with such a protocol name or description; * is a wildcard", metavar="PATTERN"
    )
    rules: Path | None = option(None, "roles and values that the headers do not give", metavar="FILE.toml")
    repeats: str = option(
        "auto",
        "which of repeated scans to take; auto makes runs if every contrast is repeated, and else takes the last",
        choices=("auto", "first", "last"),
    )
    distortion: str = option(
        "corrected",
        "which copy to take of a scan with and without gradient distortion correction",
        choices=("corrected", "uncorrected"),
    )
    anonymize: str = option(
        "basic",
        "basic keeps age, sex, height, weight and protocol names, and full drops those too; faces always stay",
        choices=("none", "basic", "full"),
        aliases=("--anonymise",),
    )
    keep_header: str = option(
        "no", "also keep the whole tidied DICOM header, anonymised alike", choices=("no", "sidecar", "extension")
    )
    plain: bool = option(False, "convert every series to NIfTI under its own name, not to BIDS")
    folders: tuple[str, ...] = option(
        ("series",), "subfolders of a plain conversion", choices=("patient", "date", "series", "flat")
    )
    dry_run: bool = option(False, "show what each series would become, and write nothing")
    overwrite: bool = option(False, "replace this subject's earlier files of the same kinds")
