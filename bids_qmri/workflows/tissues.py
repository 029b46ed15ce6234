"""Segmenting a subject's maps, and storing and reading the result."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.anatomy.normalise import describe_registration
from bids_qmri.anatomy.segment import Segmentation, SegmentationOptions, segment_head
from bids_qmri.anatomy.template import DEFAULT_SPACE, TISSUES, default_template
from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.dataset.derivatives import Writer, transform_paths
from bids_qmri.dataset.names import Entities
from bids_qmri.errors import InputError
from bids_qmri.files import write_table
from bids_qmri.imaging.foreground import foreground
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.morphology import dilate, erode, fill_holes, largest_component
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample
from bids_qmri.imaging.smooth import weighted_smooth
from bids_qmri.imaging.warp import write_warp
from bids_qmri.progress import step
from bids_qmri.quality.anatomy_steps import AnatomyStep
from bids_qmri.quality.findings import Figure, Findings
from bids_qmri.report import figures
from bids_qmri.settings.anatomy import SEGMENTATION
from bids_qmri.settings.app import Settings

# The first of these sets of which any map exists is segmented.
DEFAULT_CHANNELS = (("MTsat", "R1map"), ("T1w",), ("MTRmap",), ("S0map",))
WILD_FACTOR = 3.0  # times a map's 90th percentile, beyond which its values are cut off for segmenting
EVEN_BIAS_FWHM_MM = 150.0  # for maps whose transmit bias is gone already
NOISE_ROUGHNESS = 0.3  # local SD of a map over its typical value, above which a voxel is taken for air
SHARP_EDGE_MM = 5.0  # the brain's surface is rough too, so the even region is widened by this much


def user_mask_path(entities: Entities, settings: Settings) -> Path | None:
    """`--brain-mask` for one subject and session."""
    text = str(settings.brain_mask).replace("{subject}", entities["sub"]).replace("{session}", entities.get("ses", ""))
    return Path(text) if settings.brain_mask else None


def segmentation_details(entities: Entities, settings: Settings) -> dict[str, Any]:
    """The settings on which a segmentation depends, for fingerprints."""
    return settings.of_groups(SEGMENTATION) | {"brain_mask": user_mask_path(entities, settings)}


def choose_channels(available: Collection[str], wanted: Sequence[str], source: str) -> list[str]:
    """The images to segment, out of those that `source` has: the `wanted` ones, or else the best."""
    names = ["M0map" if name == "PDmap" and name not in available else name for name in wanted]
    if missing := [name for name, found in zip(wanted, names, strict=True) if found not in available]:
        raise InputError(
            f"--segment-from {missing[0]}: {source} has no such map, but {', '.join(available)}. Choose from those."
        )
    for candidates in (names, *DEFAULT_CHANNELS):
        if found := [name for name in candidates if name in available]:
            return found
    raise InputError(f"{source} has no R1map, MTsat, MTRmap or T1w image to segment. Add one, or use --segment-from.")


def map_signal(first: Image, s0: Image | None = None) -> Mask:
    """Where maps on the grid of `first` show tissue: by a TE = 0 image, or else where `first` is not mere noise."""
    guide = resample(s0 or first, first.grid)
    data = np.nan_to_num(guide.data)
    guide = guide.with_data(data.clip(0, np.percentile(data[::2, ::2, ::2], 95 if s0 else 99) or None))
    width = 2 * guide.grid.voxel_size
    everywhere = np.ones(())
    mean = weighted_smooth(guide, everywhere, width)
    if s0:
        return foreground(mean)
    roughness = weighted_smooth(guide.with_data(abs(guide.data - mean.data)), everywhere, 2 * width).data
    middle = tuple(slice(count // 3, count - count // 3) for count in data.shape)
    even = largest_component(erode(roughness < NOISE_ROUGHNESS * np.median(mean.data[middle])))
    return fill_holes(dilate(even, 1 + round(SHARP_EDGE_MM / guide.grid.voxel_size.mean())))


def _tamed(data: FloatArray, signal: Mask | None) -> FloatArray:
    """A map without its wild values, and zero where there is no signal."""
    present = np.isfinite(data) if signal is None else signal & np.isfinite(data)
    ceiling = WILD_FACTOR * np.percentile(data[present][::7], 90) if present.any() else 0
    return np.clip(data, 0, ceiling) if signal is None else np.where(signal, np.clip(data, 0, ceiling), 0)


def segment_maps(
    images: Mapping[str, Image],
    signal: Mask | None,
    entities: Entities,
    settings: Settings,
    findings: Findings,
    b1_measured: bool = False,
) -> Segmentation:
    """Segment the channels that the settings choose. Maps hold only noise where `signal`, on their grid, is false."""
    chosen = {name: images[name] for name in choose_channels(images, settings.segment_from, findings.name)}
    return segment_channels(chosen, signal, entities, settings, findings, b1_measured)


def segment_channels(
    images: Mapping[str, Image],
    signal: Mask | None,
    entities: Entities,
    settings: Settings,
    findings: Findings,
    b1_measured: bool = False,
) -> Segmentation:
    """Segment all of the images, on the grid of the first."""
    names = list(images)
    grid = images[names[0]].grid
    placed = {name: resample(image, grid) for name, image in images.items()}
    channels = [each if name == "T1w" else each.with_data(_tamed(each.data, signal)) for name, each in placed.items()]
    even = b1_measured and set(names) <= {"MTsat", "R1map", "R2starmap"}
    bias_fwhm = EVEN_BIAS_FWHM_MM if even else SegmentationOptions.bias_fwhm
    mask = user_mask_path(entities, settings)
    priors = tuple(map(read_volume, settings.tissue_priors))
    options = SegmentationOptions(
        gaussians=settings.gaussians,
        bias_fwhm=bias_fwhm if settings.bias_fwhm is None else settings.bias_fwhm,
        mrf=settings.mrf,
        cleanup=settings.cleanup,
        priors=priors,
        mask=read_volume(mask) if mask else None,
        registration=settings.registration,
    )
    with step(f"{findings.name}: segmenting {' and '.join(names)}"):
        segmentation = segment_head(channels, options)
    if segmentation.registration == "ants":
        findings.ran(AnatomyStep.ANTS)
    findings.warn(*segmentation.warnings)
    findings.ran(
        AnatomyStep.SEGMENTATION, channels=" and ".join(names), priors="user-supplied" if priors else DEFAULT_SPACE
    )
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
        "Registration": describe_registration(segmentation.registration),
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
