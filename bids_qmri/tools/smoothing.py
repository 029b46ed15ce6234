"""Tissue-weighted smoothing of plain files."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from bids_qmri import __version__
from bids_qmri.anatomy.smoothing import majority_masks, tissue_weighted_smooth, tspoon_smooth
from bids_qmri.dataset.derivatives import carried_keys
from bids_qmri.errors import InputError
from bids_qmri.files import read_json, write_json
from bids_qmri.imaging.nifti import read_grid, read_volume, write_image
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth import smooth

LARGEST_FRACTION = 20  # modulation raises fractions above 1, but never so far


def _stem(path: Path) -> str:
    return re.sub(r"\.(nii|img|hdr)(\.gz)?$", "", path.name)


def _tissue_names(paths: Sequence[Path]) -> list[str]:
    """The `label-` of each file, or else its place in the list."""
    labels = [found[1] for path in paths if (found := re.search("label-([a-zA-Z0-9]+)", path.name))]
    return labels if len(set(labels)) == len(paths) else [f"tissue{n}" for n in range(1, len(paths) + 1)]


def smooth_files(
    maps: Sequence[Path],
    tissues: Sequence[Path],
    out_dir: Path,
    fwhm: Sequence[float] = (6.0,),
    priors: Sequence[Path] = (),
    tspoon: bool = False,
) -> list[Path]:
    """Smooth each map within each tissue, and return the files written. Three widths (mm) are along x, y and z."""
    if len(fwhm) not in (1, 3) or not all(0 <= width <= 100 for width in fwhm):
        raise InputError("--fwhm takes one width or three, each from 0 to 100 mm.")
    if priors and (tspoon or len(priors) != len(tissues)):
        raise InputError("--priors takes one image for each of --tissues, and T-SPOON takes none.")
    if len({_stem(path) for path in maps}) < len(maps):
        raise InputError("Two maps have the same name, so their outputs would too. Smooth them into different folders.")
    grid = read_grid(tissues[0])
    for path in (*tissues, *maps):
        if not read_grid(path).matches(grid):
            raise InputError(
                f"{path} is not on the grid of {tissues[0]}. Resample it, or give the matching tissue images."
            )
    widths = np.broadcast_to(fwhm, 3)[io_orientation(grid.affine)[:, 0].astype(int)]
    weights = dict(zip(_tissue_names(tissues), map(read_volume, tissues), strict=True))
    for path, weight in zip(tissues, weights.values(), strict=True):
        if not 0 < np.nanmax(weight.data) <= LARGEST_FRACTION or np.nanmin(weight.data) < -0.1:
            raise InputError(f"{path} does not hold tissue fractions. Scale it to run from 0 to 1.")
    prior_images = dict(zip(weights, (resample(read_volume(path), grid, fill=0) for path in priors), strict=False))
    masks = majority_masks({name: smooth(weight, widths) for name, weight in weights.items()}) if tspoon else {}
    written = []
    for path in maps:
        image, source = read_volume(path), path.with_name(f"{_stem(path)}.json")
        for (name, weight), tissue in zip(weights.items(), tissues, strict=True):
            result = (
                tspoon_smooth(image, masks[name], widths)
                if tspoon
                else tissue_weighted_smooth(image, weight, widths, prior_images.get(name))
            )
            written.append(out_dir / f"{_stem(path)}_desc-{name}smooth.nii.gz")
            write_image(result, written[-1])
            sidecar = {
                "Smoothing": "T-SPOON" if tspoon else "tissue-weighted",
                "SmoothingFWHM": fwhm,
                "Sources": [path.name, tissue.name],
            }
            sidecar |= {"SoftwareVersion": f"bids_qmri {__version__}"} | (
                carried_keys(read_json(source)) if source.exists() else {}
            )
            write_json(sidecar, out_dir / f"{_stem(written[-1])}.json")
    return written
