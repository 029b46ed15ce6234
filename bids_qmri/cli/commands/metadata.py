"""Show, search or set the metadata of an image.

Reads sidecars, NIfTI extensions and DICOM headers. Top-level times are seconds; those under acqpar or DicomHeader are
milliseconds. The exit status is 1 if a search finds nothing.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_qmri.errors import InputError

GROUP = "Data in and out"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a NIfTI image, a JSON sidecar or a DICOM file")
    parser.add_argument("key", nargs="?", metavar="KEY", help="print only this value")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--search", metavar="TEXT", help="list the entries with this in their name or value")
    action.add_argument(
        "--set",
        nargs="+",
        action="extend",
        metavar="KEY=VALUE",
        help="VALUE is JSON or plain text; null removes the key",
    )
    parser.add_argument(
        "--store", choices=("sidecar", "extension"), default="sidecar", help="where --set writes (default: sidecar)"
    )


def _assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, such as FlipAngle=6.")
    try:
        return key.strip(), json.loads({"True": "true", "False": "false"}.get(value, value))
    except (ValueError, RecursionError):
        return key.strip(), value


def run(args: argparse.Namespace) -> int:
    from bids_qmri.tools.metadata import get_metadata, read_metadata, search_metadata, set_metadata

    if args.key and (args.set or args.search):
        raise InputError("Give either KEY, --search or --set.")
    if args.set:
        set_metadata(args.file, dict(map(_assignment, args.set)), args.store)
    elif args.search:
        found = search_metadata(read_metadata(args.file), args.search)
        for place, value in found.items():
            print(f"{json.dumps(place, ensure_ascii=False)[1:-1]} = {json.dumps(value, ensure_ascii=False)}")
        return 0 if found else 1
    else:
        value = get_metadata(args.file, args.key) if args.key else read_metadata(args.file)
        print(json.dumps(value, indent=2 if isinstance(value, dict) else None, ensure_ascii=False))
    return 0
