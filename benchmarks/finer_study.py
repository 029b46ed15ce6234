"""Copy a study with its MPM echoes interpolated to smaller voxels and given fresh noise, to measure time and memory.

    python benchmarks/finer_study.py STUDY NEW_STUDY --voxel 0.5

It serves where simulating so fine a head would not fit in memory. The copy shows no finer anatomy.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np

from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume, write_image
from bids_qmri.imaging.resample import resample

ECHOES = "*_MPM.nii*"
AIR_VOXELS = 12  # along each edge of a corner
NOISE_SDS = 3.5  # below which a magnitude is taken for noise
NOISE_PLANES = 32


def finer(echo: Image, voxel: float, rng: np.random.Generator) -> Image:
    sd = np.sqrt(np.mean(echo.data[:AIR_VOXELS, :AIR_VOXELS, -AIR_VOXELS:] ** 2) / 2)
    signal = echo.with_data(echo.data * (echo.data > NOISE_SDS * sd))
    fine = resample(signal, echo.grid.with_voxel_size(voxel), fill=None)
    noise = sd * rng.standard_normal((NOISE_PLANES, *fine.grid.shape[1:]), np.float32)
    stored = np.empty(fine.grid.shape, np.int16)
    for plane, out in zip(fine.data, stored, strict=True):
        real, imaginary = (np.roll(noise[n], rng.integers(plane.size)) for n in rng.integers(NOISE_PLANES, size=2))
        out[:] = np.rint(np.sqrt((plane + real) ** 2 + imaginary**2))
    return fine.with_data(stored)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", type=Path)
    parser.add_argument("copy", type=Path)
    parser.add_argument("--voxel", type=float, default=0.5, help="in mm")
    args = parser.parse_args()
    shutil.copytree(args.study, args.copy, ignore=shutil.ignore_patterns(ECHOES, "derivatives"))
    rng = np.random.default_rng(0)
    for path in sorted(args.study.glob(f"sub-*/anat/{ECHOES}")):
        write_image(finer(read_volume(path), args.voxel, rng), args.copy / path.relative_to(args.study))


if __name__ == "__main__":
    main()
