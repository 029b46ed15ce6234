"""A head-sized object in noisy air, with known maps and a transmit field that peaks in its middle."""

import functools

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tests import studies

SHAPE = (36, 40, 32)
_AXES = Rotation.from_euler("xyz", [7, -4, 11], degrees=True).as_matrix() @ np.diag([-5.0, 5.0, 5.5])
AFFINE = nib.affines.from_matvec(_AXES, -_AXES @ (np.array(SHAPE) - 1) / 2)
X, Y, Z = np.moveaxis(nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1)), -1, 0)
RADIUS = np.sqrt((X / 66) ** 2 + (Y / 80) ** 2 + (Z / 62) ** 2)
BODY = RADIUS < 1
CORE = ndimage.binary_erosion(BODY, iterations=2)
PATTERN = 0.5 + 0.5 * np.tanh(3 * (np.sin(X / 13 + 0.4) + np.cos(Y / 17) * np.sin(Z / 12 + Y / 40)))
R1, R2STAR, SATURATION = 0.6 + 0.5 * PATTERN, 14 + 9 * PATTERN, 0.008 + 0.009 * PATTERN
AMPLITUDE = (17000 - 4000 * PATTERN) * BODY
B1 = 1.13 - 0.22 * np.minimum(RADIUS, 1.4) ** 2 + Y / 2500
SCANNER = {"Manufacturer": "Siemens", "MagneticFieldStrength": 3}
PROTOCOL = {
    "PDw": ("flip-1_mt-off", 6, 0.0237, (0.0022, 0.0047, 0.0072, 0.0097, 0.0122)),
    "T1w": ("flip-2_mt-off", 20, 0.0187, (0.0024, 0.0049, 0.0074, 0.0099)),
    "MTw": ("flip-1_mt-on", 6, 0.0237, (0.0023, 0.005, 0.0077, 0.0104)),
}


@functools.cache
def _steady_state(degrees, repetition_time, mt):
    angle, e1 = B1 * np.deg2rad(degrees), np.exp(-R1 * repetition_time)
    left = 1 - mt * SATURATION * B1**2 * (1 - 0.4 * B1) / 0.6
    return AMPLITUDE * np.sin(angle) * (1 - e1) / (1 - left * e1 * np.cos(angle))


def flash(degrees, repetition_time, echo_time=0.0, mt=False):
    return _steady_state(degrees, repetition_time, mt) * np.exp(-R2STAR * echo_time)


class Study:
    """Writes one subject's images, with noise of its own from one or more channels."""

    def __init__(self, root, noise=2.0, channels=1):
        self.root, self.noise, self.channels, self.rng = root, noise, channels, np.random.default_rng(1)
        self.out = root.with_name("out")

    def noisy(self, signal):
        power = (signal + self.noise * self.rng.normal(size=SHAPE)) ** 2
        return np.sqrt(power + self.noise**2 * self.rng.chisquare(2 * self.channels - 1, SHAPE))

    def save(self, name, data, affine=AFFINE, session="", **sidecar):
        folder, name = name.split("/")
        prefix = f"sub-01/ses-{session}/{folder}/sub-01_ses-{session}" if session else f"sub-01/{folder}/sub-01"
        studies.save(self.root / f"{prefix}_{name}", data, affine, **SCANNER | sidecar)

    def contrast(self, name, run="", change=lambda data: data, **sidecar):
        slots, degrees, repetition_time, times = PROTOCOL[name]
        for echo, time in enumerate(times, 1):
            data = change(self.noisy(flash(degrees, repetition_time, time, name == "MTw")))
            timing = {"FlipAngle": degrees, "RepetitionTimeExcitation": repetition_time, "EchoTime": time}
            self.save(f"anat/acq-{name}_{run}echo-{echo}_{slots}_MPM", data, **timing | sidecar)

    def mpm(self, **how):
        for name in PROTOCOL:
            self.contrast(name, **how)

    def b1_map(self, data=100 * B1 * BODY, **sidecar):
        self.save("fmap/TB1map", data, **sidecar)

    def afi(self, change=lambda data: data, first=None, second=None):
        cos = np.cos(B1 * np.pi / 3)
        for number, (own, other, extra) in enumerate([(0.02, 0.1, first), (0.1, 0.02, second)], 1):
            a, b = np.exp(-own * R1), np.exp(-other * R1)
            signal = 1.5 * AMPLITUDE * np.sin(B1 * np.pi / 3) * (1 - b + (1 - a) * b * cos) / (1 - a * b * cos**2)
            sidecar = {"FlipAngle": 60, "RepetitionTimeExcitation": own} | (extra or {})
            self.save(f"fmap/acq-tr{number}_TB1AFI", change(self.noisy(signal)), **sidecar)

    def run(self, *flags):
        return studies.maps_only(self.root, self.out, *flags)

    def error(self, ending, truth, where=CORE):
        """The median absolute error in percent; a missing voxel counts as infinitely wrong."""
        return 100 * np.median(np.nan_to_num(abs(studies.load(self.out, ending) / truth - 1)[where], nan=np.inf))
