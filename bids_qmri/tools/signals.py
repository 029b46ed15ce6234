"""The checks of `participant` on images whose values are fitted, for the commands on plain files."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from bids_qmri.dataset.plain import Sidecar
from bids_qmri.imaging.image import Image
from bids_qmri.quality.vendor import reconstruction_notes
from bids_qmri.quality.voxels import find_clipping, refuse_phase

log = logging.getLogger(__name__)


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s", note)


def check_vendor_keys(paths: Sequence[Path]) -> None:
    """Warn of, or refuse, images whose sidecars say that they were reconstructed differently."""
    warn(reconstruction_notes({path.name: Sidecar(path).values for path in paths}))


def checked_signals(series: Image, paths: Sequence[Path], may_be_signed: bool = False) -> Image:
    """A series (x, y, z, volume) that was read from `paths`, with NaN where it is clipped. Phase is refused."""
    check_vendor_keys(paths)
    volumes = list(np.moveaxis(series.data, -1, 0))
    names = [str(path) for path in paths] if len(paths) == len(volumes) else [str(paths[0])] * len(volumes)
    refuse_phase(volumes, names, may_be_signed)
    clipping = find_clipping(volumes)
    if not clipping:
        return series
    warn(clipping.notes(paths[0].name))
    return series.with_data(np.where(clipping.where(series.data), np.float32(np.nan), series.data))
