"""What accompanies an image that is named on the command line: sidecars, and series of numbers as text."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_qmri.dataset.names import Name, parse_name
from bids_qmri.dataset.sidecars import applicable, load_file
from bids_qmri.errors import InputError
from bids_qmri.files import parse_number, read_json, read_table, read_text

IGNORE_ABOVE = 33333
MAX_DEPTH = 4  # datatype, session, subject, dataset


def beside(image: Path, extension: str) -> Path:
    """The file with an image's name and another extension. A raw file's number, as in `run.0001`, stays."""
    return image.with_name(re.sub(r"(\.[A-Za-z]+)?(\.gz)?$", "", image.name, count=1) + extension)


def inherited(image: Path, suffix: str, extension: str) -> list[tuple[Path, Name]]:
    """The BIDS files of a suffix that apply to an image, the nearest last. Outside a dataset, those of its folder."""
    image, name = image.absolute(), parse_name(image.name)
    if name is None:
        return []
    folders = list(image.parents)[:MAX_DEPTH]
    depth = next((i for i, folder in enumerate(folders) if (folder / "dataset_description.json").exists()), 0)
    paths = [path for folder in folders[: depth + 1] for path in folder.glob(f"*{suffix}{extension}")]
    named = [(path, other) for path in paths if (other := parse_name(path.name))]
    return applicable(image, Name(name.entities, suffix, name.extension), named)


class Sidecar:
    """An image's sidecar values, with BIDS inheritance where its name allows."""

    def __init__(self, image: Path) -> None:
        self.image, name, own = image, parse_name(image.name), beside(image, ".json")
        self.values = read_json(own) if own.exists() else {}
        if name:
            path = image.absolute()
            file = load_file(path, path.parent, name, inherited(image, name.suffix, ".json"), {})
            if file.unreadable:
                raise InputError(file.unreadable)
            self.values = dict(file.metadata) | self.values

    def numbers(self, key: str, low: float, high: float) -> list[float]:
        """The value, or those of a list, each from `low` to `high`. Empty if the key is absent."""
        value = self.values.get(key)
        items = [] if value in (None, "n/a") else value if isinstance(value, list) else [value]
        numbers = [number for item in items if (number := parse_number(item)) is not None and low <= number <= high]
        if len(numbers) != len(items):
            raise InputError(
                f"The sidecar of {self.image} gives {key} as {value!r:.60}. Write numbers from {low:g} to {high:g}, "
                "with times in seconds."
            )
        return numbers

    def number(self, key: str, low: float, high: float) -> float | None:
        """The first of `numbers`, if there is one."""
        return next(iter(self.numbers(key, low, high)), None)


def sidecar_series(images: Sequence[Path], keys: Sequence[str], high: float) -> list[float]:
    """The values of the first of `keys` in all the images' sidecars, in order. Empty if no sidecar has one."""
    sidecars = [Sidecar(image) for image in images]
    found = [next(filter(None, (sidecar.numbers(key, 0, high) for key in keys)), []) for sidecar in sidecars]
    if any(found) and not all(found):
        raise InputError(f"The sidecar of {images[found.index([])]} lacks {keys[0]}, which others have. Add it.")
    return [value for values in found for value in values]


def read_numbers(path: Path) -> np.ndarray:
    """Rows of numbers between spaces, tabs, semicolons or commas. `#` starts a comment; one heading is passed over."""
    rows: list[list[float | None]] = []
    lines = [(n, line.partition("#")[0].strip()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(",;\t ")]
    points = any("." in line for _, line in lines)
    for position, (number, line) in enumerate(lines):
        if not points and any(re.fullmatch(r"[-+]?\d+,\d+", word.strip('"')) for word in re.split(r"[;\s]+", line)):
            raise InputError(f"{path}, line {number}: is the comma a decimal mark? Use points, and spaces between.")
        words = [word.strip('"') for word in re.split(r"[,;\s]+", line.strip(",;\t ").replace("−", "-"))]
        row = [parse_number(word) for word in words]
        if position == 0 and all(word[:1].isalpha() and word.lower() not in ("nan", "n/a", "inf") for word in words):
            continue
        if None in row or (rows and len(row) != len(rows[0])):
            raise InputError(
                f"{path}, line {number}, is {line!r:.60}. Each line needs the same count of plain numbers."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no numbers. Is it the right file?")
    return np.array(rows, float)


def read_reference(path: Path, volumes: int) -> np.ndarray:
    """Series as (volumes, columns), with NaN for each value above 33333, which means: ignore this volume."""
    values = read_numbers(path)
    values = values.T if len(values) == 1 else values
    if len(values) != volumes:
        raise InputError(f"{path} has {len(values)} values for {volumes} volumes. Give one each, 99999 to ignore one.")
    return np.where(values > IGNORE_ABOVE, np.nan, values)


def read_events(path: Path, trial_types: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Onsets and durations in seconds from a BIDS events table, of the given trial types or of all."""
    rows = [{key.lower(): cell for key, cell in row.items()} for row in read_table(path, "onset")]
    known = {row.get("trial_type", "") for row in rows}
    if unknown := sorted(set(trial_types) - known):
        raise InputError(f"{path} has no trial_type {unknown[0]}. It has: {', '.join(sorted(known - {''})) or 'none'}.")
    events = []
    for row in rows:
        if not trial_types or row.get("trial_type") in trial_types:
            onset, duration = parse_number(row["onset"]), parse_number(row.get("duration"))
            if onset is None or duration is None or duration < 0:
                raise InputError(
                    f"{path}: the event at {row['onset']!r:.30} with duration {row.get('duration', '')!r:.30} needs "
                    "both in seconds, with decimal points. Write a duration of 0 for an impulse."
                )
            events.append((onset, duration))
    if not events:
        raise InputError(f"{path} lists no events. Is it the right file?")
    onsets, durations = np.array(events).T
    return onsets, durations
