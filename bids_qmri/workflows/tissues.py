"""Segmenting a subject's maps, and storing and reading the result."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.anatomy.segment import Segmentation, SegmentationOptions, segment_head
from bids_qmri.anatomy.template import DEFAULT_SPACE, TISSUES, default_template
from bids_qmri.dataset.derivatives import Writer, transform_paths
from bids_qmri.dataset.names import Entities
from bids_qmri.errors import InputError
from bids_qmri.files import write_table
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.warp import write_warp
from bids_qmri.progress import step
from bids_qmri.quality.findings import Figure, Findings
from bids_qmri.quality.steps import Step
from bids_qmri.report import figures
from bids_qmri.settings.app import SEGMENTATION, Settings

# The first of these sets of which any map exists is segmented.
DEFAULT_CHANNELS = (("MTsat", "R1map"), ("T1w",), ("MTRmap",), ("S0map",))


def user_mask_path(entities: Entities, settings: Settings) -> Path | None:
    """`--brain-mask` for one subject and session."""
    text = str(settings.brain_mask).replace("{subject}", entities["sub"]).replace("{session}", entities.get("ses", ""))
    return Path(text) if settings.brain_mask else None


def segmentation_details(entities: Entities, settings: Settings) -> dict[str, Any]:
    """The settings on which a segmentation depends, for fingerprints."""
    return settings.of_groups(SEGMENTATION) | {"brain_mask": user_mask_path(entities, settings)}


def _choose_channels(images: Mapping[str, Image], wanted: Sequence[str], source: str) -> list[str]:
    names = ["M0map" if name == "PDmap" and name not in images else name for name in wanted]
    if missing := [name for name, found in zip(wanted, names, strict=True) if found not in images]:
        raise InputError(
            f"--segment-from {missing[0]}: {source} has no such map, but {', '.join(images)}. Choose from those."
        )
    for candidates in (names, *DEFAULT_CHANNELS):
        if found := [name for name in candidates if name in images]:
            return found
    raise InputError(f"{source} has no R1map, MTsat, MTRmap or T1w image to segment. Add one, or use --segment-from.")


def segment_maps(
    images: Mapping[str, Image],
    signal: np.ndarray | None,
    entities: Entities,
    settings: Settings,
    findings: Findings,
    b1_measured: bool = False,
) -> Segmentation:
    """Segment the chosen channels. Maps hold only noise where `signal`, on their grid, is false."""
    names = _choose_channels(images, settings.segment_from, findings.name)
    grid, channels = images[names[0]].grid, []
    for name in names:
        data = resample(images[name], grid).data
        if name != "T1w":
            present = np.isfinite(data) if signal is None else signal & np.isfinite(data)
            ceiling = 1.5 * np.percentile(data[present][::7], 90) if present.any() else 0
            data = (
                np.clip(data, 0, 2 * ceiling) if signal is None else np.where(signal, np.clip(data, 0, 2 * ceiling), 0)
            )
        channels.append(Image(data, grid.affine))
    even = b1_measured and set(names) <= {"MTsat", "R1map", "R2starmap"}
    bias_fwhm = (150.0 if even else 60.0) if settings.bias_fwhm is None else settings.bias_fwhm
    mask = user_mask_path(entities, settings)
    priors = tuple(map(read_volume, settings.tissue_priors))
    options = SegmentationOptions(
        settings.gaussians,
        bias_fwhm,
        settings.mrf,
        settings.cleanup,
        priors,
        read_volume(mask) if mask else None,
    )
    with step(f"{findings.name}: segmenting {' and '.join(names)}"):
        segmentation = segment_head(channels, options)
    findings.warn(*segmentation.warnings)
    findings.ran(Step.SEGMENTATION, channels=" and ".join(names), priors="user-supplied" if priors else DEFAULT_SPACE)
    findings.measures.segmented_from = names
    findings.measures.volumes_ml = segmentation.volumes_ml()
    findings.measures.template_dice = segmentation.template_dice
    findings.measures.brain_coverage = segmentation.brain_coverage
    findings.figures += _figures(names[0], channels[0], segmentation)
    return segmentation


def _figures(name: str, channel: Image, segmentation: Segmentation) -> list[Figure]:
    top = 1.2 * float(np.nanpercentile(channel.data[::2, ::2, ::2][segmentation.brain_mask.data[::2, ::2, ::2]], 98))

    def outlines() -> bytes:
        tissues = {tissue: segmentation.probabilities[tissue] for tissue in ("GM", "WM")}
        return figures.slices(
            [figures.Row(name, channel, window=(0, top), outlines=tissues)], figures.View.of_brain(segmentation.warp)
        )

    def in_template() -> bytes:
        template = default_template()
        warped = segmentation.warp.to_template(channel, template.brain.grid)
        edges = {"brain": template.brain, "WM": template.priors["WM"]}
        return figures.slices([figures.Row(name, warped, window=(0, top), outlines=edges)], figures.View.of_brain())

    return [
        Figure(
            "tissues",
            "Tissue outlines",
            "Lines should follow the cortex and the white matter, and leave out dura, eyes and muscle.",
            outlines,
        ),
        Figure(
            "template",
            "Alignment to the template",
            f"The subject warped to {DEFAULT_SPACE}, under the template's outlines.",
            in_template,
        ),
    ]


def write_segmentation(writer: Writer, segmentation: Segmentation, provenance: Mapping[str, Any]) -> None:
    """Tissue fractions, labels, the brain mask and the transforms."""
    sidecar = {
        **provenance,
        "EstimationAlgorithm": "Gaussian mixture with partial volume, warped priors and a Markov random field",
    }
    for tissue, image in segmentation.probabilities.items():
        described = {"Description": f"Fraction of each voxel that is {tissue}", "Units": "fraction"}
        writer.image(image, "probseg", sidecar | described, label=tissue)
    writer.image(
        segmentation.brain_mask, "mask", sidecar | {"Type": "Brain", "Description": "Brain with its CSF"}, desc="brain"
    )
    writer.image(segmentation.labels, "dseg", sidecar | {"Description": "1 GM, 2 WM, 3 CSF"})
    labels = [{"index": index, "name": tissue} for index, tissue in enumerate(TISSUES, 1)]
    write_table(labels, writer.path("dseg", ".tsv"))
    write_warp(segmentation.warp, *transform_paths(writer.root, writer.entities, DEFAULT_SPACE))
