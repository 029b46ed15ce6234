"""Reading and writing NIfTI. Analyze and the other formats that nibabel knows are read too."""

import functools
import logging
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import DTypeLike

from bids_qmri.errors import InputError
from bids_qmri.files import require_file
from bids_qmri.imaging.compression import write_parts
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.parallel import kernel

log = logging.getLogger(__name__)
TILE = 32  # planes that are transposed together: the floats of two cache lines
READ_BYTES = 1 << 20
LEAST_TO_TILE = 1 << 20  # voxels; NumPy transposes smaller images fast enough
KEPT_HEADERS = 256
MAX_VALUES = 1 << 32
MAX_GZIP_RATIO = 1100  # deflate cannot shrink anything more than 1032-fold
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI codes of metre and micron
_DAMAGE: tuple[Any, ...] = (
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
    zlib.error,
    isal_zlib.error,
    EOFError,
    OSError,
    ValueError,
    OverflowError,
)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{path} is truncated, damaged or not an image ({reason}). Copy or convert it again."
        ) from None


def load_header(path: Path) -> Any:
    """The nibabel image with its voxels unread, once its size is known to be sane."""
    size = require_file(path)
    if size == 0:
        raise InputError(f"{path} is empty. Fetch or convert the image again.")
    with _naming_damage(path):
        image: Any = nib.load(path)
        shape = tuple(map(int, image.shape))
        dtype = image.get_data_dtype()
    if not 0 < math.prod(shape) <= MAX_VALUES or min(shape) < 1:
        raise InputError(f"{path} claims the shape {shape}; the limit is {MAX_VALUES:,} values. Crop or split it.")
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype} voxels. Convert it to real numbers, such as the magnitude.")
    if math.prod(shape[4:]) > 1:
        raise InputError(f"{path} has the shape {shape}. Split it into images of at most four dimensions.")
    ratio = {".nii": 1, ".gz": MAX_GZIP_RATIO}.get(path.suffix) if isinstance(image, nib.Nifti1Image) else None
    if ratio and math.prod(shape) * dtype.itemsize + image.dataobj.offset > size * ratio:
        raise InputError(f"{path} is truncated: it is too small for the shape {shape}. Copy or convert it again.")
    return image


@functools.lru_cache(maxsize=KEPT_HEADERS)
def _header_as_of(path: Path, stamp: tuple[int, ...]) -> Any:
    return load_header(path)


def shared_header(path: Path) -> Any:
    """As `load_header`, but parsed once while the file stays the same. The caller must not change it."""
    if not path.name.endswith((".nii", ".nii.gz")):
        return load_header(path)
    require_file(path)
    status = path.stat()
    return _header_as_of(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


def _affine(image: Any, path: Path) -> np.ndarray:
    """The sform, else the qform, in mm."""
    affine = np.array(image.affine, float)
    if isinstance(image, nib.Nifti1Pair):
        affine[:3] *= _MM_PER_UNIT.get(int(image.header["xyzt_units"]) & 7, 1.0)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} has an unusable sform or qform. Repair its header or convert it again.")
    return affine


def read_grid(path: Path) -> Grid:
    """Where an image lies, from its header alone."""
    image = shared_header(path)
    return Grid((*map(int, image.shape), 1, 1)[:3], _affine(image, path))


def placement_warning(path: Path) -> str | None:
    """What is doubtful about where the header places the image, if anything."""
    image = shared_header(path)
    if not isinstance(image, nib.Nifti1Pair):
        return None
    with _naming_damage(path):
        (sform, has_sform) = image.get_sform(coded=True)
        (qform, has_qform) = image.get_qform(coded=True)
    if has_sform and has_qform and not np.allclose(sform, qform, atol=0.05):
        return f"{path.name}: the qform disagrees with the sform; the sform was used."
    if not has_sform and not has_qform:
        return f"{path.name} has neither sform nor qform, so left and right are unknown."
    return None


@kernel
def _last_axis_first(source: np.ndarray, first: int, planes: np.ndarray) -> None:
    """Copy the planes of (x, y, z) from z = `first` on to (z, y, x)."""
    tile = np.empty((source.shape[0], len(planes)), np.float32)  # far-apart rows would evict each other from the cache
    for y in range(source.shape[1]):
        for x in range(source.shape[0]):
            row, held = source[x, y, first : first + len(planes)], tile[x]
            for z in range(len(row)):
                held[z] = row[z]
        for z in range(len(planes)):
            target = planes[z, y]
            for x in range(len(target)):
                target[x] = tile[x, z]


def _relaid(source: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """A C-ordered copy. NIfTI stores its first axis fastest, so large images take a compiled transposition."""
    if source.ndim != 3 or source.size < LEAST_TO_TILE or np.dtype(dtype) != np.float32:
        return np.array(source, dtype, order="C")
    result = np.empty(source.shape, np.float32)
    stored = np.require(source.T, np.float32, ["C", "W"])
    for first in range(0, len(result), TILE):
        _last_axis_first(stored, first, result[first : first + TILE])
    return result


def read_stored_into(path: Path, out: np.ndarray) -> np.dtype:
    """Fill a C-ordered array with the bytes of a NIfTI file's voxels, and return their type."""
    proxy = shared_header(path).dataobj
    with _naming_damage(path), igzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
        stream.seek(proxy.offset)
        target = out.reshape(-1).view(np.uint8).data
        for start in range(0, len(target), READ_BYTES):
            part = target[start : start + READ_BYTES]
            if stream.readinto(part) < len(part):
                raise EOFError("it ends before its last voxel")
        stream.read(1)  # reaching the end verifies the checksum
    return proxy.dtype


def read_image(path: Path) -> Image:
    """Read a 3D or 4D image as C-ordered float32, with its scale slope applied. A 2D image becomes one slice."""
    image = shared_header(path)
    shape = (*image.shape, 1, 1)[:3] + tuple(count for count in image.shape[3:4] if count > 1)
    with _naming_damage(path):
        if isinstance(image, nib.Nifti1Image) and path.suffix == ".gz":
            proxy: Any = image.dataobj
            stored = np.empty(shape[::-1], proxy.dtype)
            read_stored_into(path, stored)
            data = _relaid(stored.T, np.float32)
            if (proxy.slope, proxy.inter) != (1, 0):
                data *= np.float32(proxy.slope)
                data += np.float32(proxy.inter)
        else:
            data = _relaid(np.asarray(image.dataobj, np.float32).reshape(shape, order="F"), np.float32)
    return Image(data, _affine(image, path))


def read_volume(path: Path) -> Image:
    """Read an image that must be 3D."""
    image = read_image(path)
    if image.data.ndim != 3:
        raise InputError(f"{path} holds {image.data.shape[3]} volumes where one is expected. Split it.")
    return image


def _in_file_order(data: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The voxels with the first axis fastest; those of a large map a few planes at a time, in one reused buffer."""
    if data.ndim != 3 or data.size < LEAST_TO_TILE or dtype != np.float32:
        yield np.array(data.T, dtype, order="C")
        return
    source = np.require(data, np.float32, ["C", "W"])
    buffer = np.empty((TILE, *data.shape[1::-1]), np.float32)
    for first in range(0, data.shape[2], TILE):
        planes = buffer[: data.shape[2] - first]
        _last_axis_first(source, first, planes)
        yield planes


def write_image(image: Image, path: Path, seconds_per_volume: float | None = None, space: str | None = None) -> None:
    """Write `.nii` or `.nii.gz` atomically, with matching qform and sform. Floats become float32, masks uint8.

    `space` names the template in whose world the image lies; without it, the header says scanner coordinates.
    """
    if not path.name.endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} must end in .nii.gz or .nii.")
    data = image.data
    dtype = np.dtype({"f": np.float32, "b": np.uint8}.get(data.dtype.kind, data.dtype.newbyteorder("=")))
    dtype = np.dtype(np.int32) if dtype == np.int64 else dtype
    header = nib.Nifti1Header()
    header.set_data_shape(data.shape)
    header.set_data_dtype(dtype)
    code = "scanner" if space is None else "mni" if space.startswith("MNI152") else "aligned"
    header.set_qform(image.affine, code)
    header.set_sform(image.affine, code)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    if seconds_per_volume is not None:
        header["pixdim"][4] = seconds_per_volume
    write_parts(path, header.binaryblock + bytes(4), (part.reshape(-1).data for part in _in_file_order(data, dtype)))
