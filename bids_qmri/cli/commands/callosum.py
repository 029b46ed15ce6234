"""Measure the corpus callosum in a white matter image or tracing.

The image holds fractions from 0 to 1 and lies in MNI space by an affine transform. Area, thickness profiles and
partitions are written to OUT_DIR. The exit status is 1 if no callosum is found.
"""

import argparse
import logging
from pathlib import Path

from bids_qmri.settings.callosum import CallosumSettings
from bids_qmri.settings.declare import add_options, from_arguments

GROUP = "Maps and anatomy"
log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("white_matter", type=Path, metavar="WM", help="NIfTI or Analyze image in MNI space")
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    parser.add_argument(
        "--affine", type=Path, metavar="FILE", help="the transform that took it there (text, ITK or SPM .mat)"
    )
    parser.add_argument(
        "--sample", type=Path, nargs="+", action="extend", default=[], metavar="MAP", help="images in MNI space"
    )
    add_options(parser, CallosumSettings)


def run(args: argparse.Namespace) -> int:
    from bids_qmri.workflows.callosum import measure_file

    settings = from_arguments(CallosumSettings, args)
    result = measure_file(args.white_matter, args.out_dir, settings, args.affine, args.sample)
    for warning in result.warnings:
        log.warning("%s", warning)
    if not result.callosum.slices:
        log.warning("Check in %s that the image lies in MNI space.", args.out_dir / "callosum.png")
        return 1
    measures = "Area {area_mm2:.1f} mm2, length {length_mm:.1f} mm, mean thickness {mean_thickness_mm:.2f} mm"
    print(measures.format(**result.callosum.summary), "in native space" if args.affine else "in the image's space")
    return 0
