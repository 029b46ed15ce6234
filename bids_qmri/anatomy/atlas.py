"""The embedded atlas: the Desikan-Killiany regions and the deep nuclei, in the embedded template's space."""

import functools

import numpy as np

from bids_qmri.anatomy.template import embedded_path
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth import smooth
from bids_qmri.tables import read_table

ATLAS_NAME = "DK"
ATLAS_PATH = embedded_path(f"res-01_atlas-{ATLAS_NAME}_dseg")
# Structures by their names in the atlas's table.
PALLIDUM = ("pallidum",)
THALAMUS = ("thalamusproper",)
STRIATUM = ("caudate", "putamen", "accumbensarea")
LIMBIC = ("hippocampus", "amygdala")
BRAINSTEM = ("brainstem",)
DEEP_CENTRE, DEEP_REACH = (0, -8, 0), 50  # MNI mm, of a cube that holds all deep nuclei


@functools.cache
def embedded_labels() -> Image:
    """The atlas at 1 mm. Its regions are about a voxel too generous."""
    labels = read_volume(ATLAS_PATH)
    return labels.with_data(labels.data.astype(np.uint8))


@functools.cache
def indices_of(names: tuple[str, ...]) -> list[int]:
    """The labels of some structures, in both hemispheres."""
    rows = read_table(ATLAS_PATH.with_suffix("").with_suffix(".tsv"), "index")
    return [int(row["index"]) for row in rows if row["name"] in names]


@functools.cache
def _deep_labels() -> Image:
    labels = embedded_labels()
    centre = np.linalg.inv(labels.affine) @ [*DEEP_CENTRE, 1]
    return labels.cropped(tuple(slice(round(middle) - DEEP_REACH, round(middle) + DEEP_REACH) for middle in centre[:3]))


def structure_share(names: tuple[str, ...], grid: Grid, fwhm: float) -> np.ndarray:
    """How much of the surroundings of each voxel, within `fwhm` mm, belongs to these deep nuclei."""
    labels = _deep_labels()
    inside = np.isin(np.arange(256), indices_of(names))[labels.data]
    part = labels.with_data(inside).cropped(bounding_box(inside, round(2 * fwhm)))
    return resample(smooth(part, fwhm), grid, fill=0).data
