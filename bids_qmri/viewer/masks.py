"""The mask that comes with an image: its subject's brain, or else the object in the echoes of its fit."""

from functools import lru_cache
from pathlib import Path

from bids_qmri.dataset.fits import brain_mask_file, signal_file
from bids_qmri.errors import InputError
from bids_qmri.imaging.foreground import foreground
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.morphology import fill_holes
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.viewer.library import Entry

BRAIN, OBJECT = "brain", "object"


def mask_source(entry: Entry) -> tuple[str, Path] | None:
    """What an image's own mask outlines, and the file that it comes from."""
    if len(entry.paths) != 1:
        return None
    if brain := brain_mask_file(entry.paths[0]):
        return BRAIN, brain
    signal = signal_file(entry.paths[0])
    return (OBJECT, signal) if signal else None


@lru_cache(2)
def _read(kind: str, path: Path, changed: int) -> Image:
    image = read_volume(path)
    return image if kind == BRAIN else image.with_data(fill_holes(foreground(image)).astype(image.data.dtype))


def own_mask(entry: Entry) -> Image:
    """Above 0 inside."""
    source = mask_source(entry)
    if source is None:
        raise InputError(f"{entry.name} has no mask of its own. Choose one from the list.")
    return _read(*source, source[1].stat().st_mtime_ns)
