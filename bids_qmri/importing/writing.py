"""Writing an import so that nothing is overwritten unasked, and so that running it again finishes it."""

import filecmp
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bids_qmri import __version__
from bids_qmri.dataset.names import parse_name
from bids_qmri.dicom.anonymise import Anonymiser
from bids_qmri.dicom.embedded import copy_image
from bids_qmri.errors import InputError
from bids_qmri.files import MISSING, PARTIAL_PREFIX, atomic_path, write_json, write_table, write_text
from bids_qmri.importing.layout import Entry
from bids_qmri.parallel import map_threads
from bids_qmri.tables import read_table

HEADER_KEY = "DicomHeader"
COLUMNS = {
    "age": {"Description": "Age at the first imported visit", "Units": "year"},
    "height": {"Description": "As entered at the scanner", "Units": "m"},
    "weight": {"Description": "As entered at the scanner", "Units": "kg"},
}
README = """\
Quantitative MRI data, converted from the scanner's export by bids_qmri import-dicom.

Faces have not been removed from the images. Describe the study, its participants and its protocol here.
"""


def stage(entries: Sequence[Entry], folder: Path, anonymiser: Anonymiser, keep_header: str) -> list[Path]:
    """Write the files to a scratch folder. Returns their relative paths, each sidecar before its image."""

    def write(entry: Entry) -> list[Path]:
        header = {HEADER_KEY: anonymiser.header(entry.image.header)} if keep_header != "no" else {}
        paths = [Path(f"{entry.path}{ending}") for ending in (".json", ".nii.gz")]
        write_json(entry.sidecar | (header if keep_header == "sidecar" else {}), folder / paths[0])
        embedded = entry.sidecar | header if keep_header == "extension" else None
        copy_image(entry.image.path, folder / paths[1], entry.volume, anonymiser.level == "none", embedded)
        for ending in (".bval", ".bvec"):
            if entry.volume is None and (table := entry.image.path.with_suffix(ending)).exists():
                paths.append(Path(f"{entry.path}{ending}"))
                shutil.copyfile(table, folder / paths[-1])
        return paths

    return [path for paths in map_threads(write, entries) for path in paths]


def _leftovers(paths: Sequence[Path], root: Path) -> list[Path]:
    """Other files of the same BIDS suffixes in the same folders, which would be taken for part of these scans."""

    def suffix(path: Path) -> str | None:
        name = parse_name(path.name)
        return name.suffix if name and "sub" in name.entities else None

    suffixes, own = {suffix(path) for path in paths} - {None}, {root / path for path in paths}
    beside = (other for parent in {path.parent for path in own} if parent.is_dir() for other in parent.iterdir())
    return sorted(other for other in beside if other not in own and suffix(other) in suffixes and not other.is_dir())


def publish(paths: Sequence[Path], staged: Path, root: Path, overwrite: bool) -> None:
    """Copy staged files into place. Files that are there already with the same content are left alone."""
    present = [path for path in paths if (root / path).exists() or (root / path).is_symlink()]
    same = {
        path for path in present if (root / path).is_file() and filecmp.cmp(staged / path, root / path, shallow=False)
    }
    leftovers = _leftovers(paths, root)
    if (clashes := [root / path for path in present if path not in same] + leftovers) and not overwrite:
        more = f" and {len(clashes) - 1} more" if len(clashes) > 1 else ""
        raise InputError(
            f"{clashes[0]}{more}: already there, and not what this import would write. Nothing was changed. Choose "
            "another label or folder, or replace the earlier files with --overwrite."
        )
    for path in (path for path in paths if path not in same):
        with atomic_path(root / path) as partial:
            shutil.copyfile(staged / path, partial)
    names = {path.name for path in paths}
    for parent in {(root / path).parent for path in paths}:
        leftovers += [each for each in parent.glob(f"{PARTIAL_PREFIX}*") if each.name.split("-", 2)[-1] in names]
    for path in leftovers:
        path.unlink()


def read_participants(root: Path) -> list[dict[str, Any]]:
    """The rows of participants.tsv; without that file, one for each subject that is there."""
    if (root / "participants.tsv").exists():
        return list(read_table(root / "participants.tsv", "participant_id"))
    return [{"participant_id": path.name} for path in sorted(root.glob("sub-*")) if path.is_dir()]


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keep imports that run side by side from losing each other's rows, where the file system has locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def describe_dataset(root: Path, subject: str, body: Mapping[str, Any]) -> None:
    """Add the top-level files that are missing, and the subject's row. Values that are there stay."""
    description = {
        "Name": "Quantitative MRI",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": "bids_qmri", "Version": __version__}],
    }
    if not (root / "dataset_description.json").exists():
        write_json(description, root / "dataset_description.json")
    if not any(root.glob("README*")):
        write_text(README, root / "README")
    if body and not (root / "participants.json").exists():
        write_json(COLUMNS, root / "participants.json")
    with _alone_in(root):
        _add_participant(root, subject, body)


def _add_participant(root: Path, subject: str, body: Mapping[str, Any]) -> None:
    rows = read_participants(root)
    row = next((row for row in rows if row["participant_id"] == f"sub-{subject}"), None)
    new = {key: value for key, value in body.items() if (row or {}).get(key, "") in ("", MISSING)}
    if row is None:
        rows.append(row := {"participant_id": f"sub-{subject}"})
    elif not new and (root / "participants.tsv").exists():
        return
    row.update(new)
    write_table(rows, root / "participants.tsv")
