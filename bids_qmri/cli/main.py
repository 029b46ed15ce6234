"""The one executable: the BIDS App and the commands beside it."""

import argparse
import importlib
import logging
import pkgutil
import sys
from collections.abc import Sequence
from types import ModuleType

from bids_qmri import __version__
from bids_qmri.cli import commands
from bids_qmri.errors import InputError

log = logging.getLogger("bids_qmri")


def load_commands() -> dict[str, ModuleType]:
    """The command modules by command name."""
    names = (module.name for module in pkgutil.iter_modules(commands.__path__) if not module.name.startswith("_"))
    return {name.replace("_", "-"): importlib.import_module(f"{commands.__name__}.{name}") for name in names}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return the exit status: 0 done, 1 partly failed, 2 nothing could start."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = load_commands()[arguments[0]]
    parser = argparse.ArgumentParser(
        f"bids_qmri {arguments[0]}", description=command.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=f"bids_qmri {__version__}")
    parser.add_argument("-v", "--verbose", action="count", default=0, help="say more")
    command.add_arguments(parser)
    args = parser.parse_args(arguments[1:])
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.DEBUG if args.verbose else logging.INFO)
    try:
        return command.run(args)
    except (InputError, OSError) as error:
        print(f"bids_qmri: error: {error}", file=sys.stderr)
        return 2
