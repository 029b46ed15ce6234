"""Outputs that appear whole, and the records under `logs/` that say what made them.

Files are written to a staging folder and then moved. A record names its outputs before they appear and is marked
complete after, so a run killed at any moment leaves nothing that the next cannot account for.
"""

import fcntl
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from bids_qmri import __version__
from bids_qmri.errors import InputError
from bids_qmri.files import read_json, require_file, write_json
from bids_qmri.parallel import map_threads

FORMAT_VERSION = 1
STAGING_PREFIX = ".staging-"


@dataclass(frozen=True)
class Record:
    """One finished or failed job. `sources` are BIDS URIs, and `outputs` the sizes of files by relative path."""

    name: str
    level: str = "participant"
    fingerprint: str = ""
    complete: bool = False
    error: str | None = None
    sources: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)  # of each raw source with its sidecars
    outputs: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    topics: list[tuple[str, str]] = field(default_factory=list)
    corrections: list[tuple[str, bool, str]] = field(default_factory=list)  # name, whether it ran, how or why not
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)  # paragraphs of the methods text, with their values
    figures: list[tuple[str, str, str]] = field(default_factory=list)  # path, title, caption
    quality: dict[str, Any] = field(default_factory=dict)
    version: str = __version__
    format_version: int = FORMAT_VERSION
    runs: list[str] = field(default_factory=list)  # names of the jobs whose maps this one combines
    request: dict[str, str] = field(default_factory=dict)  # of a test: its model and a digest of its design


def file_digest(path: Path) -> str:
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(paths: Iterable[Path], details: Mapping[str, Any]) -> str:
    """Changes with the files' content, the details or the software's version; paths in `details` count by content."""

    def plain(value: object) -> str:
        return file_digest(value) if isinstance(value, Path) else str(value)

    content = [__version__, map_threads(file_digest, paths), details]
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=plain).encode()).hexdigest()


def _read_record(path: Path) -> Record | None:
    try:
        content = read_json(path)
    except InputError:
        return None
    if not isinstance(content.get("format_version"), int) or "name" not in content:
        return None
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was written by a later bids_qmri ({content.get('version')}). Upgrade, or use a new output folder."
        )
    if not content.get("runs"):  # version 0.1.0 named them only in the report's text
        listed = (text for topic, text in content.get("topics", []) if topic == "runs")
        content["runs"] = [name for text in listed for name in text.split(", ")]
    return Record(**{each.name: content[each.name] for each in fields(Record) if each.name in content})


class Ledger:
    """The records of one owner (`sub-01`, or `group`) in an output folder."""

    def __init__(self, out: Path, owner: str) -> None:
        self.out = out
        self.folder = out / "logs" / owner

    @contextmanager
    def locked(self) -> Iterator["Ledger"]:
        """Wait for other processes that work for this owner, and clear away what killed ones left."""
        self.folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(self.folder, os.O_RDONLY)
        try:
            with suppress(OSError):  # some network file systems cannot lock a folder
                fcntl.flock(handle, fcntl.LOCK_EX)
                for leftover in self.folder.glob(f"{STAGING_PREFIX}*"):
                    shutil.rmtree(leftover)
            yield self
        finally:
            os.close(handle)

    def records(self) -> dict[str, Record]:
        found = map(_read_record, sorted(self.folder.glob("*.json")))
        return {record.name: record for record in found if record}

    def reusable(self, name: str, wanted_fingerprint: str) -> Record | None:
        """The record of a job, if it has this fingerprint and all its outputs are still there."""
        record = _read_record(self.folder / f"{name}.json")
        if record is None or not record.complete or record.error or record.fingerprint != wanted_fingerprint:
            return None
        intact = all(
            (self.out / p).is_file() and (self.out / p).stat().st_size == size for p, size in record.outputs.items()
        )
        return record if intact else None

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder in which to build outputs under their relative paths."""
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=self.folder) as folder:
            yield Path(folder)

    def move_out(self, staged: Path) -> None:
        """Move every staged file to its place in the output folder."""
        for path in sorted(path for path in staged.rglob("*") if path.is_file()):
            target = self.out / path.relative_to(staged)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)

    def _save(self, record: Record) -> None:
        with self.staging() as staged:
            write_json(asdict(record), staged / "record.json")
            (staged / "record.json").replace(self.folder / f"{record.name}.json")

    def withdraw(self, name: str, keep_dependants: bool = False) -> None:
        """Remove a job's outputs and record, after those of the jobs that were made from them."""
        records = self.records()
        if (record := records.pop(name, None)) is None:
            return
        made = {f"bids::{path}" for path in record.outputs}
        self._save(replace(record, complete=False, sources=[]))
        for other in records.values():
            if made & set(other.sources) and not keep_dependants:
                self.withdraw(other.name)
        for path in (self.out / relative for relative in record.outputs):
            if path.parent.resolve().is_relative_to(self.out.resolve()):
                path.unlink(missing_ok=True)
                with suppress(OSError):
                    for parent in path.relative_to(self.out).parents[:-1]:
                        (self.out / parent).rmdir()
        (self.folder / f"{name}.json").unlink()

    def publish(self, record: Record, staged: Path | None = None) -> Record:
        """Replace a job's earlier outputs with the staged ones. Nothing goes until all that is new is on the disk.

        What was made from the earlier outputs goes too, unless the new ones come from the same inputs and settings.
        """
        files = sorted(path for path in staged.rglob("*") if path.is_file()) if staged else []
        outputs = {path.relative_to(staged or "").as_posix(): path.stat().st_size for path in files}
        record = replace(record, outputs=outputs, complete=True)
        place = self.folder / f"{record.name}.json"
        with self.staging() as waiting:
            write_json(asdict(replace(record, complete=False)), waiting / "begun.json")
            write_json(asdict(record), waiting / "complete.json")
            for other in self.records().values():
                if other.name == record.name or other.outputs.keys() & outputs.keys():
                    repeated = bool(outputs and record.fingerprint) and other.fingerprint == record.fingerprint
                    self.withdraw(other.name, keep_dependants=repeated)
            if staged:
                (waiting / "begun.json").replace(place)
                self.move_out(staged)
            (waiting / "complete.json").replace(place)
        return record


def all_records(out: Path) -> list[Record]:
    """The records of every owner."""
    owners = sorted(path.name for path in (out / "logs").glob("*") if path.is_dir() and not path.name.startswith("."))
    return [record for owner in owners for record in Ledger(out, owner).records().values()]
