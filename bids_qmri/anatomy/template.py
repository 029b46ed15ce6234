"""Templates: the embedded one, and those of TemplateFlow."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import coarsen, resample

DEFAULT_SPACE = "MNI152NLin2009cAsym"
TISSUES = ("GM", "WM", "CSF")
WORKING_VOXEL_MM = 2.0
RESOLUTIONS = (2, 1, None)  # TemplateFlow's res- labels in order of preference; some templates have none


@dataclass(frozen=True, eq=False)
class Template:
    """A T1-weighted head, its brain mask (0 or 1) and its tissue priors, which may be absent, on one grid."""

    name: str
    t1w: Image
    brain: Image
    priors: dict[str, Image]

    @functools.cached_property
    def distance(self) -> Image:
        """Millimetres from the brain's surface, negative inside."""
        inside = self.brain.data > 0.5
        size = self.brain.grid.voxel_size
        inward, outward = (ndimage.distance_transform_edt(side, size) - size.mean() / 2 for side in (inside, ~inside))
        return self.brain.with_data(np.where(inside, -inward, outward).astype(np.float32))


def embedded_path(ending: str) -> Path:
    """An embedded image's file by the end of its name, such as `res-02_desc-head_mask`."""
    return Path(__file__).parent / "mni" / f"tpl-{DEFAULT_SPACE}_{ending}.nii.gz"


def embedded_image(ending: str) -> Image:
    return read_volume(embedded_path(ending))


@functools.cache
def default_template() -> Template:
    """MNI152NLin2009cAsym at 2 mm, which needs no network."""
    priors = {tissue: embedded_image(f"res-02_label-{tissue}_probseg") for tissue in TISSUES}
    # The mask file lies 1 mm to the left of, behind and below the anatomy.
    mask = embedded_image("res-02_desc-brain_mask")
    centred = resample(mask, mask.grid, from_matvec(np.eye(3), [-1, -1, -1]), fill=0).data >= 0.5
    return Template(DEFAULT_SPACE, embedded_image("res-02_T1w"), mask.with_data(centred.astype(np.float32)), priors)


def _templateflow_file(space: str, queries: Sequence[Mapping[str, Any]]) -> Path | None:
    """The file of the first query that has one. Any that is in the cache comes before those that must be fetched."""
    from templateflow import api

    searches = [{**query, "resolution": resolution} for resolution in RESOLUTIONS for query in queries]
    for search in (*searches, *queries):
        for path in map(Path, api.ls(space, **search)):
            if path.is_file() and path.stat().st_size:  # what is not yet fetched is an empty file
                return path
    for search in searches:
        if found := api.get(space, **search):
            return Path(found[0] if isinstance(found, list) else found)
    return None


def load_template(name: str) -> Template:
    """The embedded template, or another by its TemplateFlow name, as in `MNIPediatricAsym:cohort-2`."""
    if name == DEFAULT_SPACE:
        return default_template()
    space, _, cohort = name.partition(":cohort-")
    common = {"cohort": cohort or None, "atlas": None, "hemi": None, "extension": [".nii", ".nii.gz"]}

    def fetch(*queries: dict[str, str | None]) -> Image | None:
        try:
            path = _templateflow_file(space, [common | query for query in queries])
        except Exception as error:  # TemplateFlow passes on whatever its cache or its HTTP client raises
            wanted = " ".join(filter(None, reversed(queries[0].values())))
            raise InputError(
                f"--template {name}: its {wanted} is not in the TemplateFlow cache and could not be fetched "
                f"({type(error).__name__}). Fetch it on a machine with a network, and point TEMPLATEFLOW_HOME at that "
                "cache."
            ) from None
        return read_volume(path) if path else None

    t1w = fetch({"suffix": "T1w", "desc": None})
    brain = t1w and fetch({"suffix": "mask", "desc": "brain"}, {"suffix": "mask", "label": "brain"})
    if t1w is None or brain is None:
        raise InputError(f"--template {name}: TemplateFlow has no T1w image with a brain mask by that name. Check it.")
    t1w = coarsen(t1w, WORKING_VOXEL_MM)
    found = {tissue: fetch({"suffix": "probseg", "label": tissue, "desc": None}) for tissue in TISSUES}
    priors = {tissue: resample(image, t1w.grid, fill=0) for tissue, image in found.items() if image}
    inside = (resample(brain, t1w.grid, fill=0).data > 0.5).astype(np.float32)
    return Template(space + (f"+{cohort}" if cohort else ""), t1w, t1w.with_data(inside), priors)
