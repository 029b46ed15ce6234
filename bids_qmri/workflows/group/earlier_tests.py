"""Tests that earlier runs left in the output folder, and whether the subjects' tables still give their designs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_qmri.dataset.records import Ledger, Record, fingerprint
from bids_qmri.dataset.stored import StoredScan
from bids_qmri.errors import InputError
from bids_qmri.settings.app import Settings
from bids_qmri.stats.design import Design
from bids_qmri.workflows.group.statistics import design_for
from bids_qmri.workflows.group.subject_tables import PARTICIPANTS

PREFIX = "statistics-"


def design_digest(design: Design) -> str:
    """Changes with any value of the tables that the test rests on, and with no other."""
    values = [design.rows, design.matrix.round(9).tolist(), design.variance_groups, design.meaning]
    return fingerprint([], {"design": values})


def request(design: Design, settings: Settings) -> dict[str, str]:
    """What a test's record keeps, so that its design can be built again and compared."""
    asked = {"model": str(settings.model), "test": str(settings.test), "variance_groups": settings.variance_groups}
    return asked | {"design": design_digest(design)}


def tests_in(ledger: Ledger) -> dict[str, Record]:
    return {name: record for name, record in ledger.records().items() if name.startswith(PREFIX)}


def withdraw_outdated(
    tests: Sequence[Record], ledger: Ledger, scans: Sequence[StoredScan], raw: Path, settings: Settings
) -> list[str]:
    """Remove the tests whose values have changed in the tables. Returns a warning for each, and for any in doubt."""
    warnings = []
    for record in tests:
        asked = record.request
        if not asked:
            continue
        flags = f"--model {asked['model']!r} --test {asked['test']!r}"
        then = replace(settings, model=asked["model"], test=asked["test"], variance_groups=asked["variance_groups"])
        try:
            digest = design_digest(design_for(scans, raw, then))
        except InputError as error:
            warnings.append(f"OUTDATED? {PARTICIPANTS} no longer gives the design of the earlier {flags}: {error}")
            continue
        if digest != asked["design"]:
            ledger.withdraw(record.name)
            warnings.append(
                f"{PARTICIPANTS} or a sessions table has changed since {flags} was run, so that test was removed. "
                "Run it again."
            )
    return warnings
