"""JSON in NIfTI extensions, and copying an image with other header text but the same stored values."""

import io
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.imaging.compression import write_parts
from bids_qmri.imaging.nifti import load_header

TEXT_FIELDS = ("descrip", "aux_file", "intent_name", "db_name", "data_type")
COMMENT_CODE = 6


def _as_object(extension: Any) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        content = json.loads(bytes(extension.content).rstrip(b"\0 ").decode("utf-8", "replace"), strict=False)
        return content if isinstance(content, dict) else None
    return None


def read_extension(path: Path) -> dict[str, Any]:
    """The JSON objects in an image's extensions, merged."""
    extensions = getattr(load_header(path).header, "extensions", [])
    return {key: value for each in extensions for key, value in (_as_object(each) or {}).items()}


def copy_image(
    source: Path,
    target: Path,
    volume: int | None = None,
    keep_text: bool = False,
    embed: Mapping[str, Any] | None = None,
) -> None:
    """Copy an image, or one of its volumes, to `.nii` or `.nii.gz`. The same input gives the same bytes.

    Header text and extensions go unless `keep_text`. `embed` takes the place of any JSON extension.
    """
    image = load_header(source)
    try:
        stored = np.asarray(image.dataobj.get_unscaled())
    except Exception:  # zlib, nibabel and the file system each have their own
        raise InputError(f"{source.name} is truncated or damaged. Copy or convert it again.") from None
    header = (nib.Nifti2Header if isinstance(image, nib.Nifti2Image) else nib.Nifti1Header).from_header(image.header)
    if volume is not None and stored.ndim > 3:
        stored = stored[..., volume]
    header.set_data_shape(stored.shape)
    header.set_slope_inter(image.dataobj.slope, image.dataobj.inter)
    if not header["sform_code"] and not header["qform_code"] and not isinstance(image, nib.Nifti1Pair):
        header.set_sform(image.affine, 2)
    if not header["xyzt_units"]:
        header.set_xyzt_units("mm", "sec")
    for name in () if keep_text else set(TEXT_FIELDS) & set(header.keys()):
        header[name] = b""
    header.extensions[:] = [
        each for each in header.extensions if keep_text and (embed is None or _as_object(each) is None)
    ]
    if embed:
        header.extensions.append(nib.nifti1.Nifti1Extension(COMMENT_CODE, json.dumps(embed).encode()))
    header["magic"], header["vox_offset"] = header.single_magic, 0
    start = io.BytesIO()
    header.write_to(start)
    write_parts(target, start.getvalue(), [memoryview(stored.astype(header.get_data_dtype(), copy=False).tobytes("F"))])
