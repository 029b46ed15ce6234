"""Fixtures that every test may use."""

import gc
import os
from contextlib import nullcontext
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does, before NumPy loads

import numpy as np
import pytest
from hypothesis import settings
from nibabel.openers import Opener
from scipy.spatial.transform import Rotation

from bids_qmri.files import locked_folder
from bids_qmri.parallel import thread_limit
from tests.ellipsoid import Study
from tests.shortcuts import drawing_figures, shortcuts
from tests.studies import run

Opener.default_compresslevel = 0  # for the inputs that tests write; the product has its own writer
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Everything is imported by now, and no garbage collection need search it again."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans, reference results and the independent phantom."""
    folder = os.environ.get("BIDS_QMRI_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("needs the shared data: set BIDS_QMRI_SHARED")
    return Path(folder).resolve()


@pytest.fixture
def oblique():
    """An affine with unequal voxel sizes, a flipped axis and a rotation about all three."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", [12, -7, 21], degrees=True).as_matrix() @ np.diag([-2.0, 1.5, 2.5])
    affine[:3, 3] = [31, -44, -18]
    return affine


@pytest.fixture
def study(tmp_path):
    """An empty dataset for images of the ellipsoid."""
    return Study(tmp_path / "raw")


@pytest.fixture
def warned(caplog):
    """A function that gives the warnings and errors logged so far, as one text."""
    return lambda: "\n".join(record.getMessage() for record in caplog.records if record.levelno >= 30)


@pytest.fixture(scope="session", autouse=True)
def _shortcuts():
    with shortcuts():
        yield


@pytest.fixture(autouse=True)
def _one_thread_for_small_work(request):
    """A pool of threads costs more than it gains on small arrays. Commands choose their threads themselves."""
    with nullcontext() if request.node.get_closest_marker("slow") else thread_limit(1):
        yield


@pytest.fixture
def with_figures():
    """Runs in this process draw figures only for a test that asks, since they take most of a tiny study's time."""
    with drawing_figures():
        yield


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo with two coarse heads, made by the first worker that needs it. Tests change only copies of it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    folder.mkdir(exist_ok=True)
    with locked_folder(folder), drawing_figures(), pytest.MonkeyPatch.context() as patch:
        if not (folder / "derivatives/group.html").exists():
            patch.setenv("SLURM_CPUS_PER_TASK", "1")  # the demo has no --nprocs, and new processes are slow to start
            assert run("demo", folder, "--subjects", 2, "--voxel", 3) == 0
    return folder
