"""One scan in template space: warped and smoothed maps, modulated tissues, and its values for the tables."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.anatomy.segment import DOUBTFUL_DICE, dice, volumes_ml
from bids_qmri.anatomy.smoothing import majority_masks, tissue_weighted_smooth, tspoon_smooth, without_wild_values
from bids_qmri.anatomy.study_template import normalise_tissues
from bids_qmri.anatomy.template import DEFAULT_SPACE, Template
from bids_qmri.dataset.derivatives import UNITS, Writer, carried_keys, transform_paths
from bids_qmri.dataset.records import Ledger, Record, fingerprint
from bids_qmri.dataset.stored import Stored
from bids_qmri.errors import InputError
from bids_qmri.execution.staging import publish_job
from bids_qmri.files import read_json
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.imaging.smooth import smooth
from bids_qmri.imaging.warp import read_warp, write_warp
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.group.inputs import Member
from bids_qmri.workflows.participant.quality import medians, tissue_values

SMOOTHED_TISSUES = ("GM", "WM")
SETTINGS_USED = ("output_resolution", "bounding_box", "fwhm", "tspoon", "atlas")
MOST_REGIONS = 20_000


@dataclass(frozen=True)
class Space:
    """The template, whether warps reach it through the study's own, and the grid of the outputs."""

    template: Template
    through_study: bool
    grid: Grid

    def path(self, out: Path, member: Member, suffix: str, **entities: str) -> Path:
        """Where one of a member's images in this space lies."""
        return Writer(out, member.scan.entities).path(suffix, space=self.template.name, **entities)


def output_grid(settings: Settings) -> Grid:
    low, high = np.reshape(settings.bounding_box, (2, 3))
    affine = np.diag([*[settings.output_resolution] * 3, 1])
    affine[:3, 3] = low
    return Grid(tuple(int(count) for count in (high - low) / settings.output_resolution + 1.0001), affine)


def read_atlas(path: Path, grid: Grid) -> np.ndarray:
    """An atlas's labels on the output grid."""
    labels = np.nan_to_num(resample(read_volume(path), grid, order=0, fill=0).data)
    if abs(labels - np.rint(labels)).max() > 0.01 or labels.min() < 0 or not 0 < labels.max() <= MOST_REGIONS:
        raise InputError(
            f"--atlas {path} must hold whole numbers from 0 to {MOST_REGIONS} within the template's brain. Give a "
            "label image in template space."
        )
    return np.rint(labels).astype(np.intp)


def _region_rows(atlas: np.ndarray, maps: Mapping[str, Image], weights: Mapping[str, Image]) -> list[dict[str, Any]]:
    """Each tissue's volume in each region, and the tissue-weighted mean of each map."""
    inside = np.flatnonzero(atlas)
    labels, rows = atlas.ravel()[inside], []
    for tissue in SMOOTHED_TISSUES:
        weight = weights[tissue].data.ravel()[inside]
        columns = {"volume_ml": np.bincount(labels, weight) * weights[tissue].grid.voxel_volume / 1000}
        for name, image in maps.items():
            values = image.data.ravel()[inside]
            with np.errstate(invalid="ignore"):
                columns[name] = np.bincount(labels, weight * np.nan_to_num(values)) / np.bincount(
                    labels, weight * np.isfinite(values)
                )
        rows += [
            {"index": int(n), "tissue": tissue} | {key: float(each[n]) for key, each in columns.items()}
            for n in np.unique(labels)
        ]
    return rows


def _source_sidecar(stored: Stored, name: str) -> dict[str, Any]:
    """What a map's sidecar passes on: all of ours, and only the allowed keys of another program's."""
    sidecar: dict[str, Any] = {}
    with suppress(InputError):
        sidecar = read_json(stored.path.with_name(f"{stored.path.name.partition('.')[0]}.json"))
    return (
        {"Units": UNITS.get(name, "arbitrary")}
        | (sidecar if stored.uri.startswith("bids::") else carried_keys(sidecar))
        | {"Sources": [stored.uri]}
    )


def _normalise(member: Member, space: Space, writer: Writer, settings: Settings, findings: Findings) -> None:
    scan, template, grid = member.scan, space.template, space.grid
    tissues = member.read_tissues()
    if template.name == DEFAULT_SPACE or space.through_study:
        warp = read_warp(*member.transforms)
    else:
        warp = normalise_tissues(tissues, template)
        write_warp(warp, *transform_paths(writer.root, scan.entities, template.name))
    points, jacobian = warp.subject_points(grid), warp.jacobian(grid).data
    route = {"Normalization": "study" if space.through_study else "direct"}
    route |= {} if template.name == DEFAULT_SPACE else {"SpatialReference": f"templateflow:tpl-{template.name}"}
    priors = {
        name: resample(image, grid, fill=0) for name, image in template.priors.items() if name in SMOOTHED_TISSUES
    }
    fwhm, weights, smoothed = np.array(settings.fwhm), {}, {}
    for tissue, image in tissues.items():
        warped = Image(sample(image, points, fill=0), grid.affine)
        weights[tissue] = warped.with_data(warped.data * jacobian.clip(0))
        smoothed[tissue] = smooth(weights[tissue], fwhm)
        sidecar = route | {"Sources": [scan.tissues[tissue].uri], "Units": "fraction"}
        for desc, words, each in (
            ({}, "warped", warped),
            ({"desc": "mod"}, "warped and modulated, so that its volume is kept", weights[tissue]),
            ({"desc": "modsmooth"}, f"warped, modulated and smoothed by {settings.fwhm} mm", smoothed[tissue]),
        ):
            writer.image(
                each,
                "probseg",
                sidecar | {"Description": f"{tissue} fraction, {words}"},
                space=template.name,
                label=tissue,
                **desc,
            )
        if tissue == "WM" and "WM" in priors:
            expected = (priors["WM"].data > 0.5) & np.isfinite(sample(image, points, 0))
            findings.quality["NormalisedDice"] = overlap = dice(warped.data > 0.5, expected)
            if overlap < DOUBTFUL_DICE:
                findings.warn(f"Warped white matter matches the template poorly (Dice {overlap:.2f}).")
    findings.quality["LeastJacobian"] = least = float(jacobian.min())
    if least <= 0:
        findings.warn("The warp folds over in places, where the tissue weights were set to zero.")
    own_masks, brain, tamed = (
        majority_masks(smoothed) if settings.tspoon else {},
        weights["GM"].data + weights["WM"].data,
        {},
    )
    for name, stored in scan.maps.items():
        native = read_volume(stored.path)
        if not native.grid.matches(tissues["GM"].grid):
            findings.warn(f"{name} is not on the grid of the tissue classes, and was placed by its header.")
        on_tissues = tissue_values({name: resample(native, tissues["GM"].grid)}, tissues)
        findings.quality.setdefault("Medians", {}).update(medians(on_tissues))
        sidecar = _source_sidecar(stored, name) | route
        warped = Image(sample(native, points), grid.affine)
        writer.image(warped, name, sidecar, space=template.name)
        tamed[name], wild = without_wild_values(warped, brain)
        for tissue in SMOOTHED_TISSUES:
            if settings.tspoon:
                result = tspoon_smooth(tamed[name], own_masks[tissue], fwhm)
            else:
                result = tissue_weighted_smooth(tamed[name], weights[tissue], fwhm, priors.get(tissue))
            method = {
                "Smoothing": "T-SPOON" if settings.tspoon else "tissue-weighted",
                "SmoothingFWHM": settings.fwhm,
                "WildVoxelsLeftOut": wild,
            }
            sources = {"Sources": [stored.uri, scan.tissues[tissue].uri], "SkullStripped": True}
            writer.image(result, name, sidecar | method | sources, space=template.name, desc=f"{tissue}smooth")
        writer.flush()
    findings.quality["VolumesML"] = volumes_ml(tissues)
    if settings.atlas:
        findings.quality["Regions"] = _region_rows(read_atlas(settings.atlas, grid), tamed, weights)
    findings.steps["normalisation"] = {"space": template.name, "resolution": settings.output_resolution}
    if scan.maps:
        findings.steps["tspoon" if settings.tspoon else "smoothing"] = {
            "fwhm": " x ".join(f"{width:g}" for width in settings.fwhm)
        }


def normalise_member(member: Member, space: Space, out: Path, settings: Settings) -> Record:
    """Write a member's images in template space, unless they are there and up to date."""
    scan = member.scan
    inputs = [*scan.maps.values(), *scan.tissues.values()]
    details = {name: getattr(settings, name) for name in SETTINGS_USED} | {
        "space": space.template.name,
        "inputs": [each.uri for each in inputs],
    }
    digest = fingerprint([*(each.path for each in inputs), *member.transforms], details)
    record = Record(f"{scan.name}_normalisation", "group", digest, sources=[each.uri for each in inputs])
    with Ledger(out, f"sub-{scan.entities['sub']}").locked() as ledger:
        if not settings.overwrite and (finished := ledger.reusable(record.name, digest)):
            return finished
        ledger.withdraw(record.name)
        with step(f"{scan.name}: warping and smoothing"):
            return publish_job(
                ledger,
                record,
                scan.entities,
                lambda writer, findings: _normalise(member, space, writer, settings, findings),
            )
