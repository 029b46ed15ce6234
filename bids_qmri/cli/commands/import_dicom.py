"""Turn a scanner export, or a folder imported by the hMRI toolbox, into qMRI-BIDS.

Series are recognised by their parameters; --dry-run shows the assignment, and --rules settles what the headers cannot.
Headers are anonymised, but faces are not removed. The exit status is 1 if some files or series could not be imported.
"""

import argparse
from pathlib import Path

from bids_qmri.settings.declare import add_options, from_arguments
from bids_qmri.settings.importing import ImportSettings

GROUP = "Data in and out"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="DICOM_DIR", help="searched with all its subfolders")
    parser.add_argument("target", type=Path, metavar="BIDS_DIR", help="a new or an existing dataset")
    add_options(parser, ImportSettings)


def run(args: argparse.Namespace) -> int:
    from bids_qmri.importing.run import import_dicom

    return 0 if import_dicom(args.source, args.target, from_arguments(ImportSettings, args)).complete else 1
