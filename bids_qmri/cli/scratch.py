"""Where temporary files and caches go, since a container's root and home may be read-only."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_qmri.errors import InputError

PREFIX = "bids_qmri-scratch-"
LOCK = "in-use"
KERNELS = "BIDS_QMRI_KERNELS"  # names the folder of kernels that were compiled when the container was built
X86_64_V3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave"}  # as Linux names them
CPU_INFO = Path("/proc/cpuinfo")


def _sweep(parent: Path) -> None:
    """Remove the scratch of runs that were killed: its lock is free."""
    for lock in parent.glob(f"{PREFIX}*/{LOCK}"):
        with suppress(OSError), lock.open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(lock.parent)


def _home_is_writable() -> bool:
    return os.access(os.path.expanduser("~"), os.W_OK)  # noqa: PTH111  (Path.home raises for an unknown user)


def portable_cpu() -> dict[str, str]:
    """Numba's settings for code that runs on any CPU with AVX2; none if this CPU is not one."""
    with suppress(OSError), CPU_INFO.open() as lines:
        if X86_64_V3.issubset(next((line for line in lines if line.startswith("flags")), "").split()):
            return {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    return {}


def _cache_settings(scratch: Path) -> dict[str, str]:
    """Environment variables that move caches to scratch where their usual place cannot be written."""
    settings = {} if _home_is_writable() else dict.fromkeys(("MPLCONFIGDIR", "XDG_CACHE_HOME"), str(scratch))
    if (kernels := os.environ.get(KERNELS)) and Path(kernels).is_dir() and "NUMBA_CACHE_DIR" not in os.environ:
        # Numba reads only a cache that it can write to, and only entries for the CPU that it is compiling for.
        copy = shutil.copytree(kernels, scratch / "kernels", copy_function=shutil.copyfile)
        settings |= {"NUMBA_CACHE_DIR": str(copy)} | ({} if "NUMBA_CPU_NAME" in os.environ else portable_cpu())
    return settings


def _temporary_root() -> Path:
    try:
        return Path(tempfile.gettempdir())
    except FileNotFoundError:
        raise InputError(
            "No folder for temporary files can be written. Set TMPDIR, or give a read-only container --tmpfs /tmp."
        ) from None


@contextmanager
def scratch_folder(parent: Path | None = None, dataset: Path | None = None) -> Iterator[Path]:
    """A private temporary folder for this process and its children, removed at the end."""
    if parent and dataset and parent.resolve().is_relative_to(dataset.resolve()):
        raise InputError(f"--work-dir {parent} lies in the input {dataset}, which is never written to. Choose another.")
    parent = (parent or _temporary_root()).absolute()
    parent.mkdir(parents=True, exist_ok=True)
    _sweep(parent)
    environment, temporary = dict(os.environ), tempfile.tempdir
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent) as folder, Path(folder, "locking").open("w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            Path(lock.name).rename(Path(folder, LOCK))
        os.environ["TMPDIR"] = tempfile.tempdir = folder
        try:
            os.environ.update(_cache_settings(Path(folder)) | os.environ)
            yield Path(folder)
        finally:
            tempfile.tempdir = temporary
            os.environ.clear()
            os.environ.update(environment)
