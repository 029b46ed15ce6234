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


def _sweep(parent: Path) -> None:
    """Remove the scratch of runs that were killed: its lock is free."""
    for lock in parent.glob(f"{PREFIX}*/{LOCK}"):
        with suppress(OSError), lock.open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(lock.parent)


def _home_is_writable() -> bool:
    return os.access(os.path.expanduser("~"), os.W_OK)  # noqa: PTH111  (Path.home raises for an unknown user)


@contextmanager
def scratch_folder(parent: Path | None = None, dataset: Path | None = None) -> Iterator[Path]:
    """A private temporary folder for this process and its children, removed at the end."""
    if parent and dataset and parent.resolve().is_relative_to(dataset.resolve()):
        raise InputError(f"--work-dir {parent} lies in the input {dataset}, which is never written to. Choose another.")
    parent = (parent or Path(tempfile.gettempdir())).absolute()
    parent.mkdir(parents=True, exist_ok=True)
    _sweep(parent)
    environment, temporary = dict(os.environ), tempfile.tempdir
    with tempfile.TemporaryDirectory(prefix=PREFIX, dir=parent) as folder, Path(folder, "locking").open("w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            Path(lock.name).rename(Path(folder, LOCK))
        os.environ["TMPDIR"] = tempfile.tempdir = folder
        if not _home_is_writable():
            os.environ.update({name: folder for name in ("MPLCONFIGDIR", "XDG_CACHE_HOME") if name not in os.environ})
        try:
            yield Path(folder)
        finally:
            tempfile.tempdir = temporary
            os.environ.clear()
            os.environ.update(environment)
