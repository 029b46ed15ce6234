"""`--bids-filter-file`: pybids-style queries, in which null means absent and `*` any."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from bids_qmri.dataset.names import ENTITY_ORDER, OLD_ENTITIES, Name, comparable, split_contrast
from bids_qmri.errors import InputError
from bids_qmri.files import read_settings_json

Filters = Mapping[str, Mapping[str, Any]]  # datatype or lower-case suffix: labels by entity
LONG_NAMES = {
    "subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce", "reconstruction": "rec",
    "direction": "dir", "inversion": "inv", "mtransfer": "mt", "resolution": "res", "description": "desc",
    **OLD_ENTITIES,
}  # fmt: skip
KNOWN_KEYS = {*LONG_NAMES, *LONG_NAMES.values(), *ENTITY_ORDER, "suffix", "datatype", "extension"}
OTHER_APPS = ("bold", "sbref", "t2w", "flair", "roi", "dwi", "asl", "pet")


def _nearest(key: str, known: Collection[str]) -> str:
    near = difflib.get_close_matches(key.lower(), sorted(known), 1, 0.5)
    return f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(sorted(known))}."


def _entity(key: str, path: Path | None, folders: Sequence[Path]) -> str:
    """The entity that a key stands for. One that BIDS does not know must occur in a file's name."""
    name = key.strip().lower()
    in_use = name.isalnum() and any(any(folder.rglob(f"*_{name}-*")) for folder in folders if name not in KNOWN_KEYS)
    if name not in KNOWN_KEYS and not in_use:
        raise InputError(f"{path}: {key!s:.40} is no entity of any file name. {_nearest(name[:40], KNOWN_KEYS)}")
    return LONG_NAMES.get(name, name)


def read_filters(path: Path | None, suffixes: frozenset[str], folders: Sequence[Path] = ()) -> Filters:
    """Queries by suffix, `anat` or `fmap`. Entities given without such a key apply to `anat`.

    `folders` are searched for entities that BIDS does not know.
    """
    content = read_settings_json(path) if path else {}
    if not any(isinstance(query, dict) for query in content.values()):
        content = {"anat": content}
    filters, kinds = {}, {"anat", "fmap"} | {suffix.lower() for suffix in suffixes}
    for key, query in content.items():
        if not isinstance(query, dict):
            raise InputError(f'{path}: {key} must hold a query, as in {{"mpm": {{"run": 1}}}}.')
        names = (key.strip().lower(), str(query.get("suffix")).lower())
        if kind := next((name for name in names if name in kinds), None):
            filters[kind] = {_entity(entity, path, folders): labels for entity, labels in query.items()}
        elif names[0] not in OTHER_APPS:
            raise InputError(f"{path}: {key:.40} is not a kind of file. {_nearest(key[:40], kinds)}")
    return filters


def passes(name: Name, datatype: str, filters: Filters) -> bool:
    """Whether a file meets the queries for its kind. An `acq-` label also counts without its PDw, T1w or MTw."""
    found = {**name.entities, "suffix": name.suffix, "datatype": datatype}

    def fits(entity: str, wanted: Any) -> bool:
        label = found.get(entity, "")
        forms = {comparable(entity, label), split_contrast(label)[1] if entity == "acq" else label}
        if wanted == "*":
            return bool(label)
        text = "" if wanted is None else str(wanted).strip().removeprefix(f"{entity}-").removesuffix(".0")
        return comparable(entity, text) in forms

    queries = (filters.get(kind, {}) for kind in (datatype, name.suffix.lower()))
    return all(
        any(fits(entity, each) for each in (wanted if isinstance(wanted, list) else [wanted]))
        for query in queries
        for entity, wanted in query.items()
        if entity != "extension"
    )
