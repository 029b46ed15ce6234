"""Smooth maps within tissues, on plain files.

Each map is smoothed once for each tissue image, to OUT_DIR/<map>_desc-<tissue>smooth.nii.gz. In template space,
give the modulated tissue fractions.
"""

import argparse
from pathlib import Path

GROUP = "Maps and anatomy"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("maps", type=Path, nargs="+", metavar="MAP")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    parser.add_argument(
        "--tissues", type=Path, nargs="+", metavar="FILE", required=True, help="tissue fractions on the maps' grid"
    )
    parser.add_argument(
        "--priors",
        type=Path,
        nargs="+",
        metavar="FILE",
        default=[],
        help="one for each tissue; voxels at 0.05 or less are left out",
    )
    parser.add_argument(
        "--fwhm",
        type=float,
        nargs="+",
        default=[6.0],
        metavar="MM",
        help="one width, or one each for x, y and z (default: 6)",
    )
    parser.add_argument("--tspoon", action="store_true", help="smooth within the mask where each tissue prevails")


def run(args: argparse.Namespace) -> int:
    from bids_qmri.tools.smoothing import smooth_files

    for path in smooth_files(args.maps, args.tissues, args.out_dir, args.fwhm, args.priors, args.tspoon):
        print(path)
    return 0
