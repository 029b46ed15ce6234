"""Look at maps and series in the browser, with the fit behind each voxel.

Prints a private address and serves it on this machine alone, until Ctrl-C. On a cluster, reach it through
`ssh -L PORT:127.0.0.1:PORT`. Needs the `view` extra.
"""

import argparse
from pathlib import Path

from bids_qmri.settings.declare import add_options, from_arguments
from bids_qmri.settings.view import ViewSettings

GROUP = "Getting started"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", type=Path, nargs="+", metavar="PATH", help="images, series, text files, or folders such as derivatives"
    )
    add_options(parser, ViewSettings)


def run(args: argparse.Namespace) -> int:
    settings = from_arguments(ViewSettings, args)
    from bids_qmri.viewer.session import view

    view(args.paths, settings)
    return 0
