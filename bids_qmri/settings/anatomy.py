"""The settings of segmentation."""

from dataclasses import dataclass
from pathlib import Path

from bids_qmri.settings.declare import option

SEGMENTATION = "Segmentation"
CHANNELS = ("R1map", "MTsat", "PDmap", "R2starmap", "MTRmap", "T1w")


# fmt: off
@dataclass(frozen=True, kw_only=True)
class AnatomySettings:
    """How the brain and its tissues are found."""

    segment_from: tuple[str, ...] = option((), "channels to segment (default: R1map and MTsat, as far as they exist)",
                                           group=SEGMENTATION, choices=CHANNELS)
    gaussians: tuple[int, ...] = option((1, 1, 1, 4), "Gaussians for GM, WM, CSF and the rest", group=SEGMENTATION,
                                        lengths=(4,), limits=(1, 8))
    bias_fwhm: float | None = option(None, "smoothness of the bias field, at least 30; 0 for none (default: 150 for "
                                     "maps with a measured transmit field, else 60)", group=SEGMENTATION,
                                     limits=(0, 500), metavar="MM")
    mrf: float = option(1.0, "how strongly neighbours agree; 0 for not at all", group=SEGMENTATION, limits=(0, 10))
    cleanup: str = option("light", "removal of dura and other islands", group=SEGMENTATION,
                          choices=("none", "light", "thorough"))
    registration: str = option("builtin", "the warp to the template: our own, or ANTs' SyN, which is slower",
                               group=SEGMENTATION, choices=("builtin", "ants"))
    tissue_priors: tuple[Path, ...] = option((), "your own GM, WM and CSF priors, in MNI space", group=SEGMENTATION,
                                             lengths=(3,))
    brain_mask: Path | None = option(None, "your own mask in native space; {subject} and {session} are filled in",
                                     group=SEGMENTATION)
    lesion_mask: Path | None = option(None, "your own lesions in native space, filled in like --brain-mask (default: "
                                      "any *_label-lesion_roi or _mask in anat, else a search in the maps)",
                                      group=SEGMENTATION, metavar="PATTERN")
    no_lesion_detection: bool = option(False, "do not search the maps for lesions", group=SEGMENTATION)
# fmt: on
