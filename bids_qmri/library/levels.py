"""The commands on whole datasets. Settings are keyword arguments, named like the flags with underscores."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import with_values
from bids_qmri.settings.importing import ImportSettings

if TYPE_CHECKING:
    from bids_qmri.execution.staging import Outcome
    from bids_qmri.importing.run import ImportResult

Place = str | PathLike[str]


def run_participant(bids_dir: Place, out_dir: Place, settings: Settings | None = None, **options: object) -> "Outcome":
    """Make the maps, tissue classes and report of each subject, as `bids_qmri BIDS_DIR OUT_DIR participant` does."""
    from bids_qmri.workflows import participant

    return participant.run_participant(Path(bids_dir), Path(out_dir), with_values(settings or Settings(), options))


def run_group(bids_dir: Place, out_dir: Place, settings: Settings | None = None, **options: object) -> "Outcome":
    """Take the maps to template space, smooth, summarise and test them, as `bids_qmri BIDS_DIR OUT_DIR group` does."""
    from bids_qmri.workflows import group

    return group.run_group(Path(bids_dir), Path(out_dir), with_values(settings or Settings(), options))


def import_dicom(
    source: Place, target: Place, settings: ImportSettings | None = None, **options: object
) -> "ImportResult":
    """Turn a scanner export into qMRI-BIDS, as `bids_qmri import-dicom` does."""
    from bids_qmri.importing import run

    return run.import_dicom(Path(source), Path(target), with_values(settings or ImportSettings(), options))
