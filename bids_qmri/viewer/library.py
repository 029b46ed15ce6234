"""Everything that the page can reach. It names files by the ids given out here, never by a path."""

import base64
import itertools
import logging
import os
import re
import tempfile
import threading
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_qmri.errors import InputError
from bids_qmri.files import beside, require_file
from bids_qmri.imaging.formats import read_series
from bids_qmri.imaging.image import Image
from bids_qmri.parallel import granted_memory_mb
from bids_qmri.settings.series import InputSettings

log = logging.getLogger(__name__)
IMAGE_ENDINGS = (".nii", ".nii.gz", ".sdt", ".img", ".mgz")
TEXT_ENDINGS = (".txt", ".tsv", ".csv", ".1d")
COMPANION_ENDINGS = (".spr", ".hdr", ".json")
VERSIONS_KEPT = 3  # of a result, since requests for the one before may still be under way
MEMORY_SHARE = 0.2


class Refused(InputError):
    """A request for something that the viewer was not given."""


class NameTaken(InputError):
    """An output exists, and the user has not yet agreed to replace it."""


@dataclass(frozen=True, eq=False)
class Entry:
    """An image or a text file. A `result` was computed here and has no paths."""

    id: str
    name: str
    group: str
    paths: tuple[Path, ...] = ()
    is_text: bool = False
    reading: InputSettings = InputSettings()
    result: Image | None = None
    units: str = ""

    def summary(self) -> dict[str, Any]:
        return {"id": self.id, "name": self.name, "group": self.group, "isText": self.is_text}


def files_within(folder: Path, deep: bool = True) -> Iterator[Path]:
    """Images and text files, but no hidden ones and no links that lead out of the folder, git-annex's apart."""
    root = folder.resolve()
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if deep and not name.startswith("."))
        for name in sorted(names):
            path = Path(parent, name)
            if name.startswith(".") or not name.lower().endswith(IMAGE_ENDINGS + TEXT_ENDINGS) or not path.is_file():
                continue
            if path.resolve().is_relative_to(root) or "/.git/annex/objects/" in path.resolve().as_posix():
                yield path
            else:
                log.warning("%s is a link out of the folder, and is left out. To see it, name it as a PATH.", path)


def plain_name(name: str) -> str:
    """A file name that cannot lead into another folder."""
    if not name.strip() or name.startswith(".") or re.search(r"[/\\:\x00-\x1f]", name) or len(os.fsencode(name)) > 200:
        raise Refused(f"{name!r:.80} is not a plain file name. Write a short one, with no folder and no leading dot.")
    return name


class Library:
    """The files that were given, those in the `output` folder, uploads (kept in `scratch`) and results."""

    def __init__(self, reading: InputSettings, output: Path, scratch: Path) -> None:
        self.reading, self.output, self._scratch = reading, output, scratch
        self._entries: dict[str, Entry] = {}
        self._given: dict[tuple[Path, ...], Entry] = {}
        self._saved: dict[tuple[Path, int], Entry] = {}
        self._versions: dict[str, deque[str]] = defaultdict(deque)
        self._loaded: OrderedDict[str, Image] = OrderedDict()
        self._numbers, self._loading = itertools.count(1), threading.Lock()
        self._budget = MEMORY_SHARE * (granted_memory_mb() << 20)

    def _enter(self, name: str, group: str, **details: Any) -> Entry:
        entry = Entry(str(next(self._numbers)), name, group, **details)
        self._entries[entry.id] = entry
        return entry

    def _enter_files(self, paths: Sequence[Path], group: str, is_text: bool = False, **details: Any) -> Entry:
        name = paths[0].name + (f" … {paths[-1].name}" if len(paths) > 1 else "")
        is_text = is_text or name.lower().endswith(TEXT_ENDINGS)
        return self._enter(name, group, paths=tuple(paths), is_text=is_text, **{"reading": self.reading} | details)

    def add(self, paths: Sequence[Path], group: str = "", **details: Any) -> Entry:
        """One file, or several as the volumes of one series. `details` are fields of `Entry`."""
        for path in paths:
            require_file(path)
        key = tuple(path.absolute() for path in paths)
        if key not in self._given:
            self._given[key] = self._enter_files(key, group or key[0].parent.name, **details)
        return self._given[key]

    def add_folder(self, folder: Path) -> list[Entry]:
        top = Path(folder.resolve().name)
        return [self.add([path], (top / path.parent.relative_to(folder)).as_posix()) for path in files_within(folder)]

    def add_result(self, name: str, image: Image, units: str) -> Entry:
        """A computed 3D map, which soon displaces earlier ones of its name."""
        entry = self._enter(name, "Computed here", result=image.with_data(image.data[..., None]), units=units)
        self._versions[name].append(entry.id)
        if len(self._versions[name]) > VERSIONS_KEPT:
            del self._entries[self._versions[name].popleft()]
        return entry

    def upload(self, files: dict[str, str], is_text: bool) -> list[dict[str, Any]]:
        """Take in files from the browser's machine: their names, and their contents in base64."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        for name, content in files.items():
            (folder / plain_name(name)).write_bytes(base64.b64decode(content))
        paths = [folder / name for name in files if not name.lower().endswith(COMPANION_ENDINGS)]
        if not paths:
            raise InputError("These are only headers. Choose each together with its image.")
        for path in paths if not is_text else ():
            read_series([path], self.reading)
        return [self.add([path], "Added", is_text=is_text).summary() for path in paths]

    def listing(self) -> list[dict[str, Any]]:
        """The given files, then those now in the output folder."""
        entries = list(self._given.values())
        for path in files_within(self.output, deep=False):
            if (path.absolute(),) not in self._given:
                key = path, path.stat().st_mtime_ns
                if key not in self._saved:
                    self._saved[key] = self._enter_files([path], "Saved")
                entries.append(self._saved[key])
        return [entry.summary() for entry in entries]

    def given_files(self) -> dict[Path, str]:
        """The id of each file that was given by itself, or in a folder."""
        return {paths[0]: entry.id for paths, entry in list(self._given.items()) if len(paths) == 1}

    def entry(self, key: str) -> Entry:
        if (entry := self._entries.get(key)) is None:
            raise Refused("The viewer was not given that file, or no longer holds that result. Reload the page.")
        return entry

    def text_path(self, key: str) -> Path:
        if not (entry := self.entry(key)).is_text:
            raise InputError(f"{entry.name} is not a text file.")
        return entry.paths[0]

    def image(self, key: str) -> Image:
        """As 4D. Files are read when first needed, and the longest unused ones give way when memory runs short."""
        entry = self.entry(key)
        if entry.result is not None:
            return entry.result
        with self._loading:
            if key not in self._loaded:
                self._loaded[key] = read_series(entry.paths, entry.reading)
            self._loaded.move_to_end(key)
            while len(self._loaded) > 3 and sum(each.data.nbytes for each in self._loaded.values()) > self._budget:
                self._loaded.popitem(last=False)
            return self._loaded[key]

    def target(self, name: str, ending: str, replace: bool) -> Path:
        """Where to save: in the output folder, and over neither an input nor an input's sidecar."""
        path = self.output / (plain_name(name).removesuffix(ending) + ending)
        written = [path, beside(path, ".json")] if ending in IMAGE_ENDINGS else [path]
        inputs = {each.resolve() for paths in self._given for one in paths for each in (one, beside(one, ".json"))}
        for each in written:
            if each.is_symlink() or each.resolve() in inputs:
                raise Refused(
                    f"{each.name} belongs to an input or is a link, and is never replaced. Choose another name."
                )
        if not replace and (taken := next(filter(Path.exists, written), None)):
            raise NameTaken(f"{taken.name} exists in the output folder.")
        return path
