"""Costs that a user pays once and the tests would pay hundreds of times. They apply to runs in this process."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import threadpoolctl

from bids_qmri.dataset import index
from bids_qmri.execution import staging
from bids_qmri.workflows.group import statistics

_write_with_figures, _make_figures = staging._write_with_figures, statistics.make_figures
_subject_paths, _listings = index.subject_paths, {}


def _tree(folder):
    """All that a listing depends on: the names, and whether each is a file, a folder or a link."""
    return frozenset(
        (entry.name, entry.is_file(), entry.is_symlink(), entry.is_dir() and _tree(entry))
        for entry in os.scandir(folder)
    )


def _remembered_paths(folder):
    """pybids lists each distinct tree once. It builds a database for that, which takes a fifth of a tiny run."""
    key = folder.name, _tree(folder), index.MAX_FILES_PER_SUBJECT
    if key not in _listings:
        _listings[key] = [path.relative_to(folder) for path in _subject_paths(folder)]
    return [Path(folder, relative) for relative in _listings[key]]


@contextmanager
def shortcuts():
    blas = threadpoolctl.ThreadpoolController()  # it searches the loaded libraries
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(index, "subject_paths", _remembered_paths)
        patch.setattr(threadpoolctl, "threadpool_limits", lambda count: blas.limit(limits=count))
        patch.setattr(staging, "_write_with_figures", lambda writer, findings: writer.flush())
        patch.setattr(statistics, "make_figures", lambda *arguments: None)
        yield


@contextmanager
def drawing_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(staging, "_write_with_figures", _write_with_figures)
        patch.setattr(statistics, "make_figures", _make_figures)
        yield
