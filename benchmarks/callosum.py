"""Time the callosum's measurement, and see how its area moves when a head is posed anew.

python benchmarks/callosum.py T1W.nii.gz [T1W.nii.gz ...] [--poses N] [--figures DIR]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_qmri.anatomy.segment import segment_head
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.settings.callosum import CallosumSettings
from bids_qmri.workflows.callosum import CallosumResult, run_callosum


def posed_anew(head: Image, seed: int) -> Image:
    """The head turned by up to 8 degrees and moved by up to 5 mm per axis. Quintic splines keep it sharp."""
    rng, pose = np.random.default_rng(seed), np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(rng.uniform(-8, 8, 3), degrees=True).as_matrix()
    pose[:3, 3] = rng.uniform(-5, 5, 3)
    return head.with_data(ndimage.affine_transform(head.data, np.linalg.inv(head.affine) @ pose @ head.affine, order=5))


def measure(head: Image) -> tuple[CallosumResult, float]:
    """The result, and the CPU seconds from the segmentation to the files and the figure, with four maps sampled."""
    segmentation = segment_head([head])
    white, csf = (segmentation.probabilities[tissue] for tissue in ("WM", "CSF"))
    maps, to_template = {f"map{n}": head for n in range(4)}, np.linalg.inv(segmentation.warp.affine)
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        result = run_callosum(white, to_template, maps, CallosumSettings(), Path(folder), "", csf)
        return result, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heads", type=Path, nargs="+")
    parser.add_argument("--poses", type=int, default=1)
    parser.add_argument("--figures", type=Path, help="an existing folder for the overlays")
    args = parser.parse_args()
    for path in args.heads:
        head = read_volume(path)
        first, seconds = measure(head)
        if args.figures:
            args.figures.mkdir(parents=True, exist_ok=True)
            (args.figures / f"{path.name.partition('.')[0]}.png").write_bytes(first.figure_png)
        area = first.callosum.summary["area_mm2"]
        others = [measure(posed_anew(head, seed))[0].callosum.summary["area_mm2"] for seed in range(args.poses)]
        changes = ", ".join(f"{100 * (other / area - 1):+.1f} %" for other in others)
        print(f"{path.name}: {area:.0f} mm2, posed anew {changes}; {seconds:.2f} s; {first.callosum.flags}", flush=True)


if __name__ == "__main__":
    main()
