"""Align a head rigidly to MNI space, or to another template, by its header alone, on copies.

No voxel changes. OUT_DIR also gets reorient.txt, the 4x4 matrix from the old world (RAS mm) to the new, and
reorient_inverse.txt. The participant and group levels do not need this step.
"""

import argparse
from pathlib import Path

GROUP = "Maps and anatomy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", type=Path, metavar="IMAGE", help="a whole head, best T1-weighted")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    parser.add_argument(
        "--others", type=Path, nargs="+", default=[], metavar="FILE", help="images to move along with it"
    )
    parser.add_argument(
        "--template",
        default="MNI152NLin2009cAsym",
        metavar="NAME|FILE",
        help="a template of TemplateFlow, or an image of your own in the wanted position (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    from bids_qmri.tools.reorient import reorient_files

    reorient_files(args.reference, args.out_dir, args.others, args.template)
    return 0
