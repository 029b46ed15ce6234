"""Rigid alignment to MNI space by the header alone."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_qmri.anatomy.normalise import NoBrainError, affine_to_subject
from bids_qmri.anatomy.template import default_template
from bids_qmri.errors import InputError
from bids_qmri.files import atomic_path, beside
from bids_qmri.imaging.nifti import load_header, read_grid, read_volume
from bids_qmri.imaging.register import nearest_rigid

log = logging.getLogger(__name__)


def _copy_with_affine(source: Path, target: Path, affine: np.ndarray) -> None:
    """The same stored numbers, scaling, extensions and sidecar, placed anew."""
    image = load_header(source)
    copy = type(image)(image.dataobj.get_unscaled(), affine, image.header)
    copy.header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    copy.header.set_xyzt_units("mm", image.header.get_xyzt_units()[1])
    copy.set_qform(affine, "aligned")
    copy.set_sform(affine, "aligned")
    with atomic_path(target) as partial:
        copy.to_filename(partial)
    sidecar = beside(source, ".json")
    if sidecar.is_file():
        with atomic_path(target.with_name(sidecar.name)) as partial:
            shutil.copyfile(sidecar, partial)


def reorient_files(reference: Path, out_dir: Path, others: Sequence[Path] = ()) -> np.ndarray:
    """Copy images into a folder, all moved as the reference must be. Returns the 4x4 matrix that moves them."""
    paths = list(dict.fromkeys([reference, *others]))
    for path in paths:
        if not isinstance(load_header(path), nib.Nifti1Image | nib.Nifti2Image):
            raise InputError(f"{path} is not a .nii or .nii.gz file. Convert it first.")
        if (
            path.absolute().parent.resolve() == out_dir.resolve()
            or [other.name for other in paths].count(path.name) > 1
        ):
            raise InputError(
                f"The copy of {path} would replace an input or another copy. Choose another folder, or rename it."
            )
    try:
        affine = affine_to_subject(read_volume(reference), default_template())
    except NoBrainError as reason:
        raise InputError(f"No brain was found in {reference}: {reason}. Give a whole head, best T1-weighted.") from None
    inverse = nearest_rigid(affine, np.zeros(3))
    matrix = np.linalg.inv(inverse)
    for path in paths:
        _copy_with_affine(path, out_dir / path.name, matrix @ read_grid(path).affine)
    for name, values in (("reorient.txt", matrix), ("reorient_inverse.txt", inverse)):
        with atomic_path(out_dir / name) as partial:
            np.savetxt(partial, values, "%.9f")
    log.info("Wrote %d reoriented image(s) and both matrices to %s", len(paths), out_dir)
    return matrix
