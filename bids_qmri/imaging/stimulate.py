"""STIMULATE images: raw voxels in `.sdt`, described by `key: value` lines in `.spr`.

The format has no rotation. An axial image runs to the left, to the front and upwards, and its origin is the first
voxel in LPS millimetres. We add the whole affine under a key that other programs pass over.
"""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from nibabel.orientations import aff2axcodes

from bids_qmri.errors import InputError
from bids_qmri.files import atomic_path, parse_number, read_text, require_file, write_text
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import MAX_VALUES

log = logging.getLogger(__name__)
SUFFIXES = (".sdt", ".spr")
DATA_TYPES = {"BYTE": "u1", "WORD": "i2", "UWORD": "u2", "LWORD": "i4", "REAL": "f4", "LREAL": "f8", "COMPLEX": "c8"}
BYTE_ORDERS = {"ieee-be": ">", "ieee-le": "<"}
AFFINE_KEY = "rasMatrix"
LONGEST_NUMBER = 64  # characters
_AXES = {  # the RAS direction of each voxel axis
    "ax": ((-1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "cor": ((-1, 0, 0), (0, 0, 1), (0, 1, 0)),
    "sag": ((0, 1, 0), (0, 0, 1), (-1, 0, 0)),
}
_LPS = np.array([-1, -1, 1])
_KEYS = {"numdim", "dim", "origin", "fov", "interval", "datatype", "endian", "sdtorient", AFFINE_KEY.lower()}


def file_pair(path: Path) -> tuple[Path, Path]:
    """The data file and the header, from the name of either."""
    data, header = (path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in SUFFIXES)
    return data, header


def _read_header(path: Path) -> dict[str, str]:
    fields: dict[str, str] = {}
    for line in filter(None, read_text(path).split("\n")):
        key, _, value = (" ".join(part.lower().split()) for part in line.partition(":"))
        if key in _KEYS and value and fields.setdefault(key, value) != value:
            raise InputError(f"{path} gives {key} twice, with different values. Keep one.")
    return fields


def _numbers(fields: Mapping[str, str], key: str, path: Path, least: int = 1) -> list[float]:
    numbers = [parse_number(word) if len(word) <= LONGEST_NUMBER else None for word in fields.get(key, "").split()]
    if None in numbers or 0 < len(numbers) < least or any(abs(number or 0) > 1e10 for number in numbers):
        raise InputError(
            f"{path}: {key} is {fields[key]!r:.60}. It needs {least} or more numbers, with decimal points."
        )
    return [number for number in numbers if number is not None]


def _choice(value: str, key: str, choices: Mapping[str, object], path: Path) -> str:
    if value not in choices:
        raise InputError(f"{path}: {key} is {repr(value[:40]) if value else 'missing'}. Write {' or '.join(choices)}.")
    return value


def _affine(fields: Mapping[str, str], shape: tuple[int, ...], path: Path) -> np.ndarray:
    if matrix := _numbers(fields, AFFINE_KEY.lower(), path, 12):
        affine = np.vstack([np.reshape(matrix[:12], (3, 4)), [0, 0, 0, 1]])
    else:
        sizes = _numbers(fields, "interval", path, 2) or [
            length / count for length, count in zip(_numbers(fields, "fov", path, 2), shape, strict=False)
        ]
        if not sizes:
            log.warning("%s gives neither interval nor fov. Voxels of 1 mm are assumed.", path.name)
        orientation = {"axial": "ax", "coronal": "cor", "sagittal": "sag"}.get(
            name := fields.get("sdtorient", "ax"), name
        )
        axes = np.array(_AXES[_choice(orientation, "sdtOrient", _AXES, path)]).T * np.array([*sizes, 1, 1, 1][:3])
        origin = _numbers(fields, "origin", path, 2)
        affine = from_matvec(axes, _LPS * [*origin, 0][:3] if origin else axes @ (1 - np.array(shape[:3])) / 2)
    if np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} gives the voxels no size. Correct its interval, fov or {AFFINE_KEY}.")
    return affine


def read_stimulate(path: Path) -> Image:
    """Read a 2D, 3D or 4D image in its own data type. Without an `endian` line it is big-endian."""
    data_path, header = file_pair(path)
    fields = _read_header(header)
    counts = _numbers(fields, "dim", header, 2)
    if not 2 <= len(counts) <= 4 or any(count < 1 or count % 1 for count in counts) or math.prod(counts) > MAX_VALUES:
        raise InputError(f"{header}: dim must be 2 to 4 positive whole numbers, of at most {MAX_VALUES:,} values.")
    if _numbers(fields, "numdim", header) not in ([], [len(counts)]):
        raise InputError(f"{header}: numDim disagrees with the {len(counts)} numbers of dim. Correct one of them.")
    shape = (*map(int, counts), 1)[:3] + tuple(int(count) for count in counts[3:] if count > 1)
    kind = _choice(fields.get("datatype", "").upper(), "dataType", DATA_TYPES, header)
    order = _choice(fields.get("endian", "ieee-be"), "endian", BYTE_ORDERS, header)
    dtype = np.dtype(BYTE_ORDERS[order] + DATA_TYPES[kind])
    expected, size = math.prod(shape) * dtype.itemsize, require_file(data_path)
    if size != expected:
        raise InputError(
            f"{header} describes {' x '.join(map(str, shape))} values of {kind}, or {expected:,} bytes, but "
            f"{data_path.name} has {size:,}. Correct dim or dataType, or copy the data again."
        )
    data = np.fromfile(data_path, dtype).reshape(shape, order="F")
    return Image(np.ascontiguousarray(data, DATA_TYPES[kind]), _affine(fields, shape, header))


def _stored(data: np.ndarray, data_type: str | None, path: Path) -> tuple[str, np.ndarray]:
    """The data in the wanted type, or in the first that holds its type. Integers are never rounded or wrapped."""
    kind = data_type or next((name for name, code in DATA_TYPES.items() if np.can_cast(data.dtype, code)), "LREAL")
    if np.iscomplexobj(data) and kind != "COMPLEX":
        raise InputError(f"{path}: complex values need the data type COMPLEX.")
    with np.errstate(invalid="ignore"):
        stored = data.astype(DATA_TYPES[kind])
    if stored.dtype.kind in "iu" and not np.array_equal(stored, data):
        raise InputError(f"{path}: the values are not all whole numbers within the range of {kind}. Choose REAL.")
    return kind, stored


def write_stimulate(image: Image, path: Path, data_type: str | None = None, big_endian: bool = True) -> None:
    """Write both files, with the voxels in their present order. `data_type` is a key of `DATA_TYPES`."""
    data_path, header = file_pair(path)
    kind, stored = _stored(image.data, data_type, path)
    codes = aff2axcodes(image.affine)
    matching = [name for name, axes in _AXES.items() if aff2axcodes(from_matvec(np.array(axes).T)) == codes]
    if not matching:
        log.warning("%s: the axes run %s, not LAS. Other programs may show it mirrored.", path.name, "".join(codes))
    order, sizes = "ieee-be" if big_endian else "ieee-le", np.append(image.grid.voxel_size, 1)[: stored.ndim]
    fields: dict[str, Any] = {
        "numDim": stored.ndim,
        "dim": stored.shape,
        "origin": np.append(_LPS * image.affine[:3, 3], 0)[: stored.ndim],
        "fov": sizes * stored.shape,
        "interval": sizes,
        "dataType": kind,
        "sdtOrient": [*matching, "ax"][0],
        "endian": order,
        AFFINE_KEY: image.affine[:3],
    }
    lines = (
        f"{key}: {value if isinstance(value, str) else ' '.join(f'{number:.10g}' for number in np.ravel(value))}\n"
        for key, value in fields.items()
    )
    with atomic_path(data_path) as partial:
        partial.write_bytes(stored.astype(BYTE_ORDERS[order] + DATA_TYPES[kind]).tobytes("F"))
        write_text("".join(lines), header)
