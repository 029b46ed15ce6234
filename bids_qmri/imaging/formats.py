"""Images and series from NIfTI, STIMULATE or raw 16-bit files, and flat stacks of slices."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_qmri.errors import InputError
from bids_qmri.files import require_file
from bids_qmri.imaging import nifti, stimulate
from bids_qmri.imaging.image import Image
from bids_qmri.settings.series import InputSettings

log = logging.getLogger(__name__)
NIBABEL_SUFFIXES = (".nii", ".gz", ".bz2", ".hdr", ".img", ".mgz", ".mgh", ".mnc", ".par", ".rec", ".head", ".brik")
SIGNA_HEADER_BYTES = 14336
RAW_LAYOUTS = {2 * width**2: (width, 0) for width in (64, 128, 256)}  # file size: width and header
RAW_LAYOUTS[2 * 256**2 + SIGNA_HEADER_BYTES] = (256, SIGNA_HEADER_BYTES)
DEFAULTS = InputSettings()


def _roughness(data: np.ndarray) -> float:
    return float(np.abs(np.diff(data.astype(np.float32), axis=0)).mean())


def read_raw(path: Path, settings: InputSettings = DEFAULTS) -> Image:
    """A square image of 16-bit integers, or a stack of them if `raw_width` is given. Rows run from the top down."""
    size = require_file(path)
    width, header = RAW_LAYOUTS.get(size, (0, 0))
    if settings.raw_width not in (None, width):
        width, header = settings.raw_width or 0, 0
        if not size or size % (2 * width**2):
            raise InputError(
                f"{path} has {size:,} bytes, no whole number of {width} x {width} images. Check --raw-width."
            )
    if not width:
        raise InputError(
            f"{path} is neither NIfTI nor STIMULATE, and its {size:,} bytes are not a raw 16-bit image of 64, 128 or "
            "256 squared. For a raw stack, give --raw-width."
        )
    code = ">i2" if settings.raw_byte_order == "big" else "<i2"
    data = np.fromfile(path, code, offset=header).reshape((width, width, -1), order="F")
    if _roughness(data) > 20 * _roughness(data.byteswap()):
        log.warning("%s looks like noise as %s-endian. Check --raw-byte-order.", path.name, settings.raw_byte_order)
    x, y, z = settings.raw_voxel_size
    return Image(np.ascontiguousarray(data, np.int16), np.diag([-x, -y, z, 1.0]))


def _is_raw(path: Path) -> bool:
    suffix = path.suffix.lower()
    headerless = suffix == ".img" and not path.with_suffix(".hdr").exists()
    return headerless or suffix not in (*NIBABEL_SUFFIXES, *stimulate.SUFFIXES)


def _read_stored(path: Path, settings: InputSettings, exact: bool) -> Image:
    if path.suffix.lower() in stimulate.SUFFIXES:
        return stimulate.read_stimulate(path)
    if _is_raw(path):
        return read_raw(path, settings)
    image = nifti.read_image(path)
    proxy = nifti.load_header(path).dataobj
    if exact and (getattr(proxy, "slope", 1), getattr(proxy, "inter", 0)) == (1, 0):
        stored = np.asanyarray(proxy).reshape(image.data.shape)
        return image.with_data(stored.astype(stored.dtype.newbyteorder("=")))
    return image


def unstack(stack: np.ndarray, slices: int, order: str | None) -> np.ndarray:
    """(x, y, slices, volumes) from (x, y, images). Ordered by `slice`, all volumes of the first slice come first."""
    count = stack.shape[2]
    if count % slices:
        raise InputError(f"A stack of {count} images does not divide into {slices} slices. Check --slices.")
    if order is None and 1 < slices < count:
        raise InputError("Give --stack-order: 'time' if whole volumes follow each other, 'slice' if time courses do.")
    if order == "slice":
        return stack.reshape(*stack.shape[:2], slices, -1)
    return stack.reshape(*stack.shape[:2], -1, slices).swapaxes(2, 3)


def _warn_of_shell_order(paths: Sequence[Path]) -> None:
    """A shell puts echo-10 before echo-2."""
    alike = len({re.sub("[0-9]+", "0", str(path)) for path in paths}) == 1
    digits = [re.findall("[0-9]+", path.name) for path in paths]
    numbers = [list(map(int, each)) for each in digits]
    if alike and numbers != sorted(numbers) and digits == sorted(digits):
        log.warning("The files are taken as given, with 10 before 2. Unless sidecars describe them, check their order.")


def read_series(paths: Sequence[Path], settings: InputSettings = DEFAULTS, exact: bool = False) -> Image:
    """The volumes of all files, in their order, as one 4D image.

    Values are float32, and magnitudes if complex, unless `exact` keeps the stored type.
    """
    _warn_of_shell_order(paths)
    images = [_read_stored(path, settings, exact) for path in paths]
    for path, image in zip(paths, images, strict=True):
        in_plane = image.data.shape[:2] == images[0].data.shape[:2]
        if not (in_plane if settings.slices else image.grid.matches(images[0].grid)):
            raise InputError(f"{path} and {paths[0].name} differ in size or position. Bring them onto one grid first.")
        if settings.slices and image.data.ndim == 4 and image.data.shape[2] > 1:
            raise InputError(f"{path} has slices and volumes already. Leave out --slices.")
    leading = 2 if settings.slices else 3
    parts = [image.data.reshape(*image.data.shape[:leading], -1) for image in images]
    data = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    if settings.slices:
        data = unstack(data, settings.slices, settings.stack_order)
    if not exact:
        data = np.ascontiguousarray(np.abs(data) if np.iscomplexobj(data) else data, np.float32)
    return Image(data, images[0].affine)


def header_repetition_time(path: Path) -> float | None:
    """Seconds per volume, if a NIfTI header states them with a unit. Exactly 1 is what headers hold when unset."""
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        return None
    header = nifti.load_header(path).header
    scale, step = {8: 1.0, 16: 1e-3}.get(int(header["xyzt_units"]) & 56), float(header["pixdim"][4])
    return round(step * scale, 6) if scale and header["dim"][0] > 3 and step != 1 and 0 < step * scale < 100 else None
