"""`--bids-filter-file`: pybids-style queries, in which null means absent and `*` any."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bids_qmri.dataset.names import Name, comparable, split_contrast
from bids_qmri.errors import InputError
from bids_qmri.files import read_json

Filters = Mapping[str, Mapping[str, Any]]  # datatype or lower-case suffix: labels by entity
LONG_NAMES = {"subject": "sub", "session": "ses", "acquisition": "acq", "ceagent": "ce", "reconstruction": "rec"}
OTHER_APPS = ("bold", "sbref", "t2w", "flair", "roi", "dwi", "asl", "pet")


def read_filters(path: Path | None, suffixes: frozenset[str]) -> Filters:
    """Queries by suffix, `anat` or `fmap`. Entities given without such a key apply to `anat`."""
    content = read_json(path) if path else {}
    if not any(isinstance(query, dict) for query in content.values()):
        content = {"anat": content}
    filters, kinds = {}, {"anat", "fmap"} | {suffix.lower() for suffix in suffixes}
    for key, query in content.items():
        if not isinstance(query, dict):
            raise InputError(f'{path}: {key} must hold a query, as in {{"mpm": {{"run": 1}}}}.')
        names = (key.strip().lower(), str(query.get("suffix")).lower())
        kind = next((name for name in names if name in kinds), None)
        if kind is None and names[0] not in OTHER_APPS:
            raise InputError(f"{path}: {key} is not a kind of file. Choose from {', '.join(sorted(kinds))}.")
        filters[kind or key] = {
            LONG_NAMES.get(e.strip().lower(), e.strip().lower()): labels for e, labels in query.items()
        }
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
