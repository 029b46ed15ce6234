"""Reading the affine that took an image to MNI space."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number, read_text, require_file

LPS = np.diag([-1.0, -1, 1, 1])
PLAUSIBLE_SCALES = (0.2, 5.0)


def _from_itk(parameters: Any, centre: Any) -> np.ndarray:
    """ITK maps points of the fixed image, the template, to the moving one, in LPS and about a centre."""
    parameters, centre = np.ravel(parameters).astype(float), np.ravel(centre).astype(float)
    matrix = np.eye(4)
    matrix[:3, :3] = parameters[:9].reshape(3, 3)
    matrix[:3, 3] = parameters[9:].reshape(3) + centre - matrix[:3, :3] @ centre
    return np.linalg.inv(LPS @ matrix @ LPS)


def _from_matlab(path: Path) -> np.ndarray:
    content = loadmat(path, simplify_cells=True)
    if itk := [key for key in content if key.startswith(("AffineTransform", "MatrixOffsetTransformBase"))]:
        return _from_itk(content[itk[0]], content["fixed"])
    if {"Affine", "VF", "VG"} <= set(content):  # SPM's _sn.mat: template voxels to native voxels
        native, template = (each[0] if isinstance(each, list) else each for each in (content["VF"], content["VG"]))
        return template["mat"] @ np.linalg.inv(native["mat"] @ content["Affine"])
    return np.array(content["Affine" if "Affine" in content else "M"], float).reshape(4, 4)


def _from_text(text: str) -> np.ndarray:
    lines = [line.partition("#")[0].replace(",", " ").replace(";", " ").strip() for line in text.split("\n")]
    named = [(name.strip(), values.split()) for name, colon, values in (line.partition(":") for line in lines) if colon]
    if named:
        (parameters,), (centre,) = ([v for k, v in named if k == key] for key in ("Parameters", "FixedParameters"))
        return _from_itk(parameters, centre)
    rows = np.array([[parse_number(word) for word in line.split()] for line in lines if line], float)
    return (np.vstack([rows, [0, 0, 0, 1]]) if len(rows) == 3 else rows).reshape(4, 4)


def read_affine(path: Path) -> np.ndarray:
    """The 4x4 affine from native to MNI RAS millimetres, from plain text, an ITK transform or SPM's `.mat`."""
    require_file(path)
    with path.open("rb") as file:
        start = file.read(64)
    try:
        binary = start.startswith(b"MATLAB") or (path.suffix == ".mat" and b"\0\0\0" in start)
        matrix = _from_matlab(path) if binary else _from_text(read_text(path))
        scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    except InputError:
        raise
    except Exception:  # SciPy's MATLAB reader raises many kinds on a damaged file
        raise InputError(
            f"{path} holds no affine. Give four rows of four numbers, one ITK affine transform (text or .mat), or a "
            "MATLAB file older than version 7.3 with Affine or M in it."
        ) from None
    if (
        not np.allclose(matrix[3], [0, 0, 0, 1])
        or not PLAUSIBLE_SCALES[0] < scales[2] <= scales[0] < PLAUSIBLE_SCALES[1]
    ):
        raise InputError(
            f"{path} is no affine between two heads in mm. Check its scaling, and that it ends in 0 0 0 1."
        )
    return matrix
