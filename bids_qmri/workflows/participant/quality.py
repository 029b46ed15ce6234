"""Quality measures of one set of maps, and the warnings that they give."""

from collections.abc import Mapping

import numpy as np

from bids_qmri.anatomy.bias import PURE_WHITE_MATTER
from bids_qmri.anatomy.segment import Segmentation
from bids_qmri.anatomy.typical import PLAUSIBLE_AT_3T
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.morphology import erode
from bids_qmri.imaging.resample import sample
from bids_qmri.imaging.warp import transform_points
from bids_qmri.quality.findings import Findings
from bids_qmri.workflows.participant.maps import MapSet

LARGEST_PD_ERROR = 0.06
LARGEST_FAILED_SHARE = 0.02
PURE_TISSUE = 0.9
POSITIVE_MAPS = ("R1map", "PDmap", "M0map")


def tissue_values(maps: Mapping[str, Image], probabilities: Mapping[str, Image]) -> dict[str, dict[str, np.ndarray]]:
    """The finite values of each map in the voxels that are at least nine tenths GM, or WM."""
    voxels = {tissue: np.flatnonzero(probabilities[tissue].data >= PURE_TISSUE) for tissue in ("GM", "WM")}
    picked = {
        name: {tissue: image.data.ravel()[where] for tissue, where in voxels.items()} for name, image in maps.items()
    }
    return {name: {tissue: v[np.isfinite(v)] for tissue, v in by_tissue.items()} for name, by_tissue in picked.items()}


def medians(values: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, dict[str, float]]:
    return {
        name: {tissue: float(np.median(v)) if len(v) else np.nan for tissue, v in each.items()}
        for name, each in values.items()
    }


def _motion_indices(result: MapSet, segmentation: Segmentation) -> dict[str, float]:
    """SD of each contrast's own R2* in eroded white matter, in 1/s."""
    white = segmentation.probabilities["WM"]
    deep = np.argwhere(erode(erode(white.data >= PURE_WHITE_MATTER)))
    points = transform_points(white.affine, deep.astype(np.float32))
    return {
        name: float(np.nanstd(sample(image, points, 0), ddof=1))
        for name, image in result.own_r2star.items()
        if len(deep) > 1
    }


def _check_tissue_values(found: Mapping[str, Mapping[str, float]], tesla: float | None, findings: Findings) -> None:
    for name, ranges in PLAUSIBLE_AT_3T.items():
        for tissue, (low, high) in ranges.items():
            if name in found and tesla == 3 and not low <= found[name][tissue] <= high:
                findings.warn(
                    f"The median of {name} in {tissue} is {found[name][tissue]:.3g}, outside the {low:g} to {high:g} "
                    "of living adults at 3 T. Check the sidecars and the transmit field (B1)."
                )
    for name in ("R1map", "MTsat"):
        if name in found and not found[name]["WM"] > found[name]["GM"]:
            findings.warn(
                f"{name} is no higher in white matter than in grey. Check the roles of the contrasts and the outlines."
            )


def assess(result: MapSet, tesla: float | None, findings: Findings) -> dict[str, dict[str, np.ndarray]]:
    """Add the measures to the findings. Returns the values in each tissue, if there are tissue classes."""
    segmentation, values = result.segmentation, {}
    if segmentation:
        inside = segmentation.probabilities["GM"].data + segmentation.probabilities["WM"].data > 0.5
    else:
        inside = result.head.data > SIGNAL_SHARE
    where, failed = np.flatnonzero(inside), {}
    for name, image in result.maps.items():
        picked = image.data.ravel()[where]
        failed[name] = 1 - np.count_nonzero(picked > 0 if name in POSITIVE_MAPS else np.isfinite(picked)) / max(
            len(where), 1
        )
    findings.quality["FailedVoxelShare"] = failed
    if failed[worst := max(failed, key=failed.__getitem__)] > LARGEST_FAILED_SHARE * (1 if segmentation else 5):
        findings.warn(
            f"{worst} could not be computed, or is negative, in {failed[worst]:.0%} of the "
            f"{'brain' if segmentation else 'object'}."
        )
    if segmentation:
        values = tissue_values(result.maps, segmentation.probabilities)
        findings.quality["Medians"] = medians(values)
        _check_tissue_values(findings.quality["Medians"], tesla, findings)
        if result.own_r2star:
            findings.quality["MotionDegradationIndex"] = _motion_indices(result, segmentation)
    if findings.quality.get("PDError", 0) > LARGEST_PD_ERROR:
        findings.warn(
            f"PD scatters by {findings.quality['PDError']:.1%} in white matter, which points to motion or low SNR."
        )
    return values
