"""Fill BIDS_QMRI_KERNELS by running each path that compiles code. A kernel missed here is compiled when it is used."""

import os
import tempfile
from pathlib import Path

from bids_qmri.cli.main import main
from bids_qmri.cli.scratch import KERNELS, portable_cpu

os.environ.update(portable_cpu(), NUMBA_CACHE_DIR=os.environ[KERNELS])
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # one process, so one writer of the cache


def run(*arguments: object) -> None:
    if main([str(each) for each in arguments]):
        raise SystemExit(f"bids_qmri {arguments} failed")


def compile_optional_models() -> None:
    import numpy as np

    from bids_qmri.models.denoise import lcpca, mppca
    from bids_qmri.models.relaxometry import fit_t2

    times = np.arange(1, 9) * 0.01
    signal = (100 * np.exp(-times / 0.05) + np.random.default_rng(0).normal(size=(8, 8, 8, 8))).astype(np.float32)
    fit_t2(signal, times)
    for denoise in (mppca, lcpca):
        denoise(signal)
        denoise(signal * np.complex64(1 + 1j))


with tempfile.TemporaryDirectory() as folder:
    run("demo", folder, "--subjects", 2, "--voxel", 3)
    spoiler = "--spoiling-phase-increment 137 --spoiling-gradient-amplitudes 26 --spoiling-gradient-durations 3"
    options = (
        f"--participant-label 01 --maps-only --skip-bids-validation --r2star-fit nlls --spoiling-correction {spoiler}"
    )
    run(Path(folder, "raw"), Path(folder, "other"), "participant", *options.split())
    compile_optional_models()
