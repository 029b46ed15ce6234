"""Segment real heads in two poses, and compare the warp with ANTs' SyN.

python benchmarks/heads.py HEAD.nii.gz ... [--pictures DIR] [--ants]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from bids_qmri.anatomy.segment import Segmentation, dice, segment_head
from bids_qmri.anatomy.template import default_template
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume, write_image
from bids_qmri.parallel import granted_cpus, thread_limit
from bids_qmri.report import figures

POSE = from_matvec(Rotation.from_rotvec([18, 19.2, 14.4], degrees=True).as_matrix(), [50, -50, 37.4])  # 30 deg, 80 mm


def ants_dice(head: Image, segmentation: Segmentation) -> float:
    """White matter's Dice with the template after SyN, which is given our brain mask and a bias correction."""
    import ants

    template = default_template()
    images = {
        "head": head.with_data(head.data * segmentation.brain_mask.data),
        "white": segmentation.probabilities["WM"],
        "template": template.t1w.with_data(template.t1w.data * template.brain.data),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, image in images.items():
            write_image(image, Path(folder, f"{name}.nii"))
        moving, white, fixed = (ants.image_read(f"{folder}/{name}.nii") for name in images)
        moving = ants.n4_bias_field_correction(moving, moving.threshold_image(1e-6))
        warp = ants.registration(fixed, moving, "SyN", reg_iterations=(40, 20, 5), outprefix=f"{folder}/")
        warped = ants.apply_transforms(fixed, white, warp["fwdtransforms"]).numpy()
    return dice(warped > 0.5, template.priors["WM"].data > 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", type=Path, nargs="+")
    parser.add_argument("--pictures", type=Path, help="where to write the outlines")
    parser.add_argument("--ants", action="store_true")
    args = parser.parse_args()
    for path in args.heads:
        head, start = read_volume(path), time.perf_counter()
        with thread_limit(granted_cpus()):
            first = segment_head([head])
            seconds, second = time.perf_counter() - start, segment_head([head.moved(POSE)])
        volumes = first.volumes_ml()
        change = max(abs(second.volumes_ml()[name] / volume - 1) for name, volume in volumes.items())
        print(
            f"{path.name}: {seconds:.1f} s, GM/WM/CSF {np.rint([*volumes.values()])} ml, change with pose "
            f"{change:.2%}, Dice {first.template_dice:.3f} and {second.template_dice:.3f}",
            f"ANTs {ants_dice(head, first):.3f}" if args.ants else "",
            *first.warnings,
            flush=True,
        )
        if args.pictures:
            tissues = {name: second.probabilities[name] for name in ("GM", "WM")}
            window = 0, 1.15 * np.percentile(head.data[first.brain_mask.data], 98)
            row = figures.Row(path.name, head.moved(POSE), window=window, outlines=tissues)
            (args.pictures / f"{path.name}.jpg").write_bytes(figures.slices([row], figures.View.of_brain(second.warp)))


if __name__ == "__main__":
    main()
