"""The sagittal planes on which the callosum is measured. Points are (forward, up) pixel coordinates."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.resample import Order, resample
from bids_qmri.settings.callosum import CallosumSettings

PIXEL_MM = 0.5
MARGIN_MM = 20.0  # parts of the callosum may stick out of the search box


@dataclass(frozen=True, eq=False)
class Planes:
    """A stack of planes in MNI space. `native` (3x2) holds one MNI mm forward and up as native vectors."""

    grid: Grid
    native: np.ndarray
    in_box: np.ndarray
    rotation: np.ndarray

    def cut(self, image: Image, order: Order = 1) -> np.ndarray:
        """An image of MNI space on each plane; NaN outside it."""
        return resample(image, self.grid, order=order).data

    def to_mni(self, index: int, points: np.ndarray) -> np.ndarray:
        """MNI x, y and z of points on one plane."""
        return apply_affine(self.grid.affine, np.insert(np.asarray(points, float), 0, index, axis=-1))

    def forward_mm(self, column: float) -> float:
        """The position of a column along the forward axis, which is MNI y unless the planes are rotated."""
        return float(self.to_mni(0, np.array([column, 0])) @ self.rotation[:, 1])

    @property
    def area_scale(self) -> float:
        """Native area per MNI area."""
        return float(np.linalg.norm(np.cross(*self.native.T)))

    def length_scale(self, directions: np.ndarray) -> np.ndarray:
        """Native length per MNI length along unit vectors."""
        return np.linalg.norm(directions @ self.native.T, axis=-1)

    def width_scale(self, across: np.ndarray) -> np.ndarray:
        """Native width per MNI width of a band that unit vectors cross at right angles."""
        return self.area_scale / self.length_scale(across[..., ::-1] * [1, -1])

    def voxel_mm(self, image: Image) -> float:
        """The largest extent of an image's voxel within the planes."""
        return float(np.linalg.norm(image.affine[1:3, :3], axis=0).max())


def lay_planes(settings: CallosumSettings, to_template: np.ndarray, middle: float, sides: int) -> Planes:
    """Planes 1 mm apart about x = `middle`, covering the search box and a margin."""
    rotation = Rotation.from_euler("x", -settings.callosum_rotation, degrees=True).as_matrix()
    box = np.sort([settings.callosum_y_range, settings.callosum_z_range])
    corners = np.array([[0, y, z] for y in box[0] for z in box[1]]) @ rotation
    low, high = np.floor(corners.min(0) - MARGIN_MM)[1:], np.ceil(corners.max(0) + MARGIN_MM)[1:]
    affine = np.eye(4)
    affine[:3, :3] = rotation @ np.diag([1, PIXEL_MM, PIXEL_MM])
    affine[:3, 3] = rotation @ [middle - sides, *(low + PIXEL_MM / 2)]
    grid = Grid((2 * sides + 1, *np.rint((high - low) / PIXEL_MM).astype(int).tolist()), affine)
    positions = grid.positions()[0, ..., 1:]
    in_box = np.asarray(((positions >= box[:, 0]) & (positions <= box[:, 1])).all(-1))
    return Planes(grid, np.linalg.inv(to_template[:3, :3]) @ rotation[:, 1:], in_box, rotation)
