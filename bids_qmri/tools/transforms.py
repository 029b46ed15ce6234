"""Saved transforms, as `series transform` and the viewer read them."""

from pathlib import Path

from bids_qmri.arrays import FloatArray
from bids_qmri.errors import InputError
from bids_qmri.files import read_text
from bids_qmri.tables import read_numbers


def read_transform(path: Path) -> FloatArray:
    """The rows of numbers in a transform's file."""
    if read_text(path).lstrip().startswith("<"):
        raise InputError(
            f"{path} is XML, as MRIAnalysisPak saves its transforms. That format was never published, so it is not "
            "read: a wrong reading would move the image wrongly without any sign. Apply it in MRIAnalysisPak and save "
            "the result as SDT, which is read here, or register the images again under Register in bids_qmri view."
        )
    return read_numbers(path)
