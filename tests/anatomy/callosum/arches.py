"""Analytic arches of known area and thickness, placed like a callosum in MNI space."""

import functools

import numpy as np
from scipy.spatial import KDTree

from bids_qmri.imaging.image import Image

FINE = 0.125  # mm
CORNER = np.array([-60.0, -16.0])


class Arch:
    """A band about an elliptic arc, with flat ends. `hook` carries its front end on, like a rostrum.

    With `taper`, the ends come to a point over that many mm instead.
    """

    def __init__(self, hook=0.0, taper=0.0):
        self.t = np.linspace(0, 1, 1500)
        angle = -hook + self.t * (np.pi + hook)
        self.line = np.stack([-5 + 33 * np.cos(angle), 6 + 21 * np.sin(angle)], 1)
        self.thickness = 7.5 + 2.5 * np.cos(2 * np.pi * self.t) + 0.6 * np.sin(4 * np.pi * self.t)
        steps = np.linalg.norm(np.gradient(self.line, axis=0), axis=1)
        if taper:
            self.thickness *= np.minimum(np.minimum(steps.cumsum(), steps[::-1].cumsum()[::-1]) / taper, 1)
        self.area = steps @ self.thickness

    def thickness_at(self, y, z):
        return self.thickness[KDTree(self.line).query(np.stack([y, z], -1))[1]]

    @functools.cached_property
    def _fine(self):
        points = CORNER + FINE * (np.moveaxis(np.indices((880, 448)), 0, -1) + 0.5)
        distance, nearest = KDTree(self.line).query(points, distance_upper_bound=6)
        nearest = np.minimum(nearest, len(self.t) - 1)
        return points, (distance < self.thickness[nearest] / 2) & (nearest > 0) & (nearest < len(self.t) - 1)

    def image(self, voxel=1.0, fornix=None, gap=None, vessel=None):
        """Volume fractions. `fornix` is "tangent" or "steep"; `gap` is a range of y and the fraction left there.

        A `vessel` of 2 mm runs "above" the body and touches it in two places, or leaves the genu for the "front".
        """
        points, inside = self._fine
        y, z = points[..., 0], points[..., 1]
        if fornix == "tangent":
            inside = inside | ((abs(np.hypot(y + 22, z + 1) - 22.5) < 1.6) & (y > -22) & (z > 0))
        elif fornix == "steep":
            inside = inside | ((abs(y + 14 + 0.6 * (z - 24)) < 2) & (z > 2) & (z < 26))
        if vessel == "above":
            radius = np.hypot((y + 5) / 39.5, (z - 6) / 27.5)
            joints = (abs(abs(y + 5) - 20) < 1) & (radius < 1) & (z > 22)
            inside = inside | ((abs(radius - 1) < 0.035) & (abs(y + 5) < 27) & (z > 6)) | joints
        elif vessel == "front":
            inside = inside | ((abs(z - 12 - 0.8 * (y - 30)) < 1.3) & (y > 28) & (y < 40))
        values = inside * (np.where((y > gap[0]) & (y < gap[1]), gap[2], 1) if gap else 1.0)
        n = round(voxel / FINE)
        plane = values.reshape(880 // n, n, 448 // n, n).mean((1, 3))
        affine = np.diag([voxel, voxel, voxel, 1])
        affine[:3, 3] = [-3 * voxel, *(CORNER + voxel / 2)]
        return Image(np.repeat(plane[None], 7, 0).astype(np.float32), affine)


ARCH, HOOKED = Arch(), Arch(hook=0.75)
