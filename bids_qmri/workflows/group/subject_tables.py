"""participants.tsv and the subjects' sessions tables, joined into one row for each scan."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from bids_qmri.dataset.stored import StoredScan
from bids_qmri.errors import InputError
from bids_qmri.stats.variables import SESSION
from bids_qmri.tables import is_missing, match_label, read_table

log = logging.getLogger(__name__)
Row = dict[str, str]
PARTICIPANTS = "participants.tsv"
SUBJECT_ID, SESSION_ID = "participant_id", "session_id"


def _by_label(
    rows: Sequence[Row], column: str, prefix: str, labels: Collection[str], table: Path
) -> dict[str, list[Row]]:
    """The rows, without that column, of each label that they name. Rows that name none are logged."""
    found: dict[str, list[Row]] = {}
    unmatched = []
    for row in rows:
        label = match_label(row[column], prefix, labels)
        if label is None:
            unmatched.append(row[column] or "an empty cell")
        else:
            found.setdefault(label, []).append({name: cell for name, cell in row.items() if name != column})
    if unmatched:
        log.info("%s: no scan belongs to the row(s) with the %s %.300s.", table, column, ", ".join(unmatched))
    return found


def _only_row(rows: Sequence[Row], name: str, table: Path) -> Row:
    if any(row != rows[0] for row in rows):
        raise InputError(
            f"{table} has {name} twice, with different values. Keep one row for it; values that change between visits "
            "belong in sub-<label>/sub-<label>_sessions.tsv."
        )
    return rows[0] if rows else {}


def _folder_labels(folder: Path, prefix: str) -> set[str]:
    """Unselected subjects and sessions count too, or the row of sub-1 might be taken for that of sub-01."""
    return {path.name.removeprefix(f"{prefix}-") for path in folder.glob(f"{prefix}-*") if path.is_dir()}


def _subject_rows(subject: str, sessions: Sequence[str], listed: Sequence[Row], raw: Path) -> list[Row]:
    """A row for each of a subject's sessions, given their rows of participants.tsv, which may be one per session."""
    folder = raw / f"sub-{subject}"
    known = {*sessions, *_folder_labels(folder, "ses")}
    column = next((name for name in (SESSION_ID, SESSION) if len(listed) > 1 and name in listed[0]), None)
    if column and all(sessions):
        by_session = _by_label(listed, column, "ses", known, raw / PARTICIPANTS)
        rows = [_only_row(by_session.get(each, []), f"sub-{subject}", raw / PARTICIPANTS) for each in sessions]
    else:
        rows = [_only_row(listed, f"sub-{subject}", raw / PARTICIPANTS)] * len(sessions)
    table = folder / f"sub-{subject}_sessions.tsv"
    if not table.exists() or not all(sessions):
        return rows
    visits = _by_label(read_table(table, SESSION_ID), SESSION_ID, "ses", known, table)
    # A visit that the table lacks has none of its values, even where participants.tsv has a column of the same name.
    blank = {name: "" for own in visits.values() for name in own[0]}
    return [
        {**row, **blank, **_only_row(visits.get(session, []), f"ses-{session}", table)}
        for row, session in zip(rows, sessions, strict=True)
    ]


def _check_one_scan_per_visit(scans: Sequence[StoredScan]) -> None:
    visits = [(scan.entities["sub"], scan.entities.get("ses")) for scan in scans]
    if repeated := [visit for visit, count in Counter(visits).items() if count > 1]:
        names = ", ".join(scan.name for scan, visit in zip(scans, visits, strict=True) if visit == repeated[0])
        raise InputError(
            f"--model takes one scan per subject and session, but there are {names}. Choose with --bids-filter-file."
        )


def scan_rows(scans: Sequence[StoredScan], raw: Path) -> list[Row]:
    """Each scan's values. Those of a sessions table win over those of participants.tsv, and `session` is the label."""
    _check_one_scan_per_visit(scans)
    sessions: dict[str, list[str]] = {}
    for scan in scans:
        sessions.setdefault(scan.entities["sub"], []).append(scan.entities.get("ses", ""))
    repeated = len(sessions) < len(scans)
    table = raw / PARTICIPANTS
    listed: dict[str, list[Row]] = {}
    if table.exists():
        rows = read_table(table, SUBJECT_ID, [SESSION_ID, SESSION])
        listed = _by_label(rows, SUBJECT_ID, "sub", {*sessions, *_folder_labels(raw, "sub")}, table)
        if not listed.keys() & sessions.keys():
            example = f"sub-{scans[0].entities['sub']}"
            raise InputError(f"{table}: no participant_id matches a subject such as {example}. Correct that column.")
    elif not repeated:
        raise InputError(f"--model needs {table}. Add it, with participant_id and the model's columns.")
    spelling = {SESSION: SESSION}  # one heading for a column that the tables write in different cases
    joined = {}
    for subject, own in sessions.items():
        for session, cells in zip(own, _subject_rows(subject, own, listed.get(subject, []), raw), strict=True):
            row = {SUBJECT_ID: f"sub-{subject}"}
            row |= {spelling.setdefault(name.lower(), name): cell for name, cell in cells.items() if name != SUBJECT_ID}
            if session and (repeated or is_missing(row.get(SESSION, ""))):
                row[SESSION] = session
            joined[subject, session] = row
    return [joined[scan.entities["sub"], scan.entities.get("ses", "")] for scan in scans]
