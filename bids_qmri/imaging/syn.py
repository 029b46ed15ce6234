"""Diffeomorphic registration by ANTs' SyN with cross-correlation.

ANTs runs in a process of its own: it repeats its results only if it is seeded and limited to one thread before it is
imported, and it reseeds NumPy for the whole process.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.imaging.deform import unfolded
from bids_qmri.imaging.image import Image

SEED = 1
WINDOW_RADIUS = 2  # voxels, of the cross-correlation
ITERATIONS = (40, 20, 8)  # with voxels four times, twice and once as large as the images'


def describe_syn() -> str:
    """The method and its version, for sidecars."""
    return f"ANTs SyN with cross-correlation (antspyx {metadata.version('antspyx')})"


def register_syn(fixed: Image, moving: Image, region: Image, iterations: Sequence[int] = ITERATIONS) -> Image:
    """The displacement d, in mm on the images' common grid, for which moving(x + d(x)) resembles fixed(x).

    A fourth axis holds channels. Only voxels where `region` is above zero and `moving` is not NaN count.
    """
    target, source = (each.data.reshape(*fixed.grid.shape, -1) for each in (fixed, moving))
    seen = np.isfinite(source).all(-1)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "images.npz"),
            fixed=target,
            moving=np.where(seen[..., None], source, target),
            mask=(region.data > 0) & seen,
            spacing=fixed.grid.voxel_size,
            iterations=iterations,
        )
        alone = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1", "TMPDIR": folder, "PYTHONPATH": os.pathsep.join(sys.path)}
        done = subprocess.run(
            [sys.executable, "-m", __name__, folder],
            env=os.environ | alone,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            reason = ["it was killed, perhaps for lack of memory", *done.stderr.strip().splitlines()][-1]
            raise InputError(f"ANTs failed ({reason}). Check that antspyx is installed, or use --registration builtin.")
        along_axes = np.load(Path(folder, "displacement.npy"))
    directions = (fixed.affine[:3, :3] / fixed.grid.voxel_size).astype(np.float32)
    return unfolded(fixed.with_data(along_axes @ directions.T))


def _run_ants(folder: Path) -> None:
    """ANTs gets bare arrays along its own axes, so that its reading of NIfTI headers plays no part."""
    import ants

    ants.config.set_ants_deterministic(True, SEED)
    given = np.load(folder / "images.npz")

    def image(data: np.ndarray) -> "ants.ANTsImage":
        return ants.from_numpy(np.ascontiguousarray(data, np.float32), spacing=tuple(given["spacing"].tolist()))

    fixed, moving = ([image(each) for each in np.moveaxis(given[name], -1, 0)] for name in ("fixed", "moving"))
    others = [("CC", a, b, 1, WINDOW_RADIUS) for a, b in zip(fixed[1:], moving[1:], strict=True)]
    result = ants.registration(
        fixed[0],
        moving[0],
        "SyNOnly",
        initial_transform=["Identity"],
        outprefix=str(folder / "syn"),
        mask=image(given["mask"]),
        syn_metric="CC",
        syn_sampling=WINDOW_RADIUS,
        reg_iterations=tuple(given["iterations"].tolist()),
        multivariate_extras=others or None,
    )
    (field,) = (path for path in result["fwdtransforms"] if path.endswith("Warp.nii.gz"))
    np.save(folder / "displacement.npy", ants.image_read(field).numpy().astype(np.float32))


if __name__ == "__main__":
    _run_ants(Path(sys.argv[1]))
