"""What a job has made, on its way from step to step."""

from dataclasses import dataclass, field

from bids_qmri.anatomy.segment import Segmentation
from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.image import Image


@dataclass
class MapSet:
    """Maps and their standard errors by BIDS suffix; the other dictionaries are by contrast."""

    maps: dict[str, Image]
    errors: dict[str, Image]
    head: Image  # the reference contrast without its shading
    s0: dict[str, Image] = field(default_factory=dict)
    residuals: dict[str, Image] = field(default_factory=dict)
    own_r2star: dict[str, Image] = field(default_factory=dict)
    transforms: dict[str, FloatArray] = field(default_factory=dict)
    sensitivities: dict[str, Image] = field(default_factory=dict)
    aligned: dict[str, Image] = field(default_factory=dict)  # each registered scan, placed in the maps' world
    b1: Image | None = None
    segmentation: Segmentation | None = None
    measured_fields: dict[str, Image] = field(default_factory=dict)  # by file: above 0 where it holds a measurement
    written: set[str] = field(default_factory=set)  # the maps that were handed to the writer

    @property
    def segmented_contrast(self) -> str:
        """The contrast whose signal at TE = 0 is segmented if no map serves: the T1-weighted one, or else the first."""
        return "T1w" if "T1w" in self.s0 else next(iter(self.s0))
