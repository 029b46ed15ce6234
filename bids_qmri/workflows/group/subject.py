"""One scan in template space: warped and smoothed maps, modulated tissues, and its values for the tables."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.aliases import moved_names
from bids_qmri.anatomy.normalise import describe_registration
from bids_qmri.anatomy.segment import DOUBTFUL_DICE, LESION, dice, volumes_ml
from bids_qmri.anatomy.smoothing import majority_masks, tissue_weighted_smooth, tspoon_smooth, without_wild_values
from bids_qmri.anatomy.study_template import normalise_tissues
from bids_qmri.anatomy.template import DEFAULT_SPACE, Template
from bids_qmri.arrays import FloatArray, Mask
from bids_qmri.dataset.derivatives import UNITS, Writer, carried_keys, transform_paths
from bids_qmri.dataset.records import Ledger, Record, fingerprint
from bids_qmri.dataset.stored import Stored
from bids_qmri.errors import InputError
from bids_qmri.execution.staging import publish_unless_finished
from bids_qmri.files import beside, read_json
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.imaging.smooth import smooth
from bids_qmri.imaging.warp import Warp, read_warp, write_warp
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.quality.tissues import class_medians
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.atlases import WHOLE_REGION, Atlas, load_atlases, region_rows
from bids_qmri.workflows.group.inputs import Member, lesions_known, stored_registration
from bids_qmri.workflows.group.steps import GroupStep, note_registration

__getattr__ = moved_names(read_atlas="workflows.atlases")
SMOOTHED_TISSUES = ("GM", "WM")
LEAST_LESION = 0.1  # fraction from which a voxel stays out of the smoothing
SETTINGS_USED = ("output_resolution", "bounding_box", "fwhm", "tspoon", "registration")


@dataclass(frozen=True)
class Space:
    """The template, whether warps reach it through the study's own, the outputs' grid and the atlases on it."""

    template: Template
    through_study: bool
    grid: Grid
    atlases: tuple[Atlas, ...] = ()
    registration: str = "builtin"  # for the warps that the group level makes

    def has_warp_of(self, member: Member) -> bool:
        """Whether the member's stored transforms lead to this template."""
        return self.template.name == DEFAULT_SPACE or self.through_study or member.shares_warp

    def own_warp(self, member: Member) -> Warp:
        """The warp from this template to a member, who is registered to it if need be."""
        if self.has_warp_of(member):
            return read_warp(*member.transforms)
        return normalise_tissues(member.read_sound_tissues(), self.template, self.registration)

    def path(self, out: Path, member: Member, suffix: str, **entities: str) -> Path:
        """Where one of a member's images in this space lies."""
        return Writer(out, member.scan.entities).path(suffix, space=self.template.name, **entities)


def output_grid(settings: Settings) -> Grid:
    low, high = np.reshape(settings.bounding_box, (2, 3))
    affine = np.diag([*[settings.output_resolution] * 3, 1])
    affine[:3, 3] = low
    return Grid(tuple(int(count) for count in (high - low) / settings.output_resolution + 1.0001), affine)


def _source_sidecar(stored: Stored, name: str) -> dict[str, Any]:
    """What a map's sidecar passes on: all of ours, and only the allowed keys of another program's."""
    sidecar: dict[str, Any] = {}
    with suppress(InputError):
        sidecar = read_json(beside(stored.path, ".json"))
    return (
        {"Units": UNITS.get(name, "arbitrary")}
        | (sidecar if stored.uri.startswith("bids::") else carried_keys(sidecar))
        | {"Sources": [stored.uri]}
    )


def _write_tissues(
    member: Member,
    warped: Mapping[str, Image],
    modulated: Mapping[str, Image],
    sidecar: Mapping[str, str],
    space: Space,
    writer: Writer,
    fwhm: tuple[float, ...],
) -> dict[str, Image]:
    """Write each tissue warped, modulated and smoothed. Returns the smoothed ones."""
    smoothed = {tissue: smooth(image, np.array(fwhm)) for tissue, image in modulated.items()}
    for tissue in warped:
        own = {**sidecar, "Sources": [member.scan.tissues[tissue].uri], "Units": "fraction"}
        for desc, words, image in (
            ({}, "warped", warped[tissue]),
            ({"desc": "mod"}, "warped and modulated, so that its volume is kept", modulated[tissue]),
            ({"desc": "modsmooth"}, f"warped, modulated and smoothed by {fwhm} mm", smoothed[tissue]),
        ):
            described = own | {"Description": f"{tissue} fraction, {words}"}
            writer.image(image, "probseg", described, space=space.template.name, label=tissue, **desc)
    return smoothed


def _check_warp(white: Image, prior: Image | None, imaged: Mask, jacobian: FloatArray, findings: Findings) -> None:
    if prior:
        findings.measures.normalised_dice = overlap = dice(white.data > 0.5, (prior.data > 0.5) & imaged)
        if overlap < DOUBTFUL_DICE:
            findings.warn(f"Warped white matter matches the template poorly (Dice {overlap:.2f}).")
    findings.measures.least_jacobian = least = float(jacobian.min())
    if least <= 0:
        findings.warn("The warp folds over in places, where the tissue weights were set to zero.")


def _note_medians(name: str, native: Image, tissues: Mapping[str, Image], findings: Findings) -> None:
    if not native.grid.matches(tissues["GM"].grid):
        findings.warn(f"{name} is not on the grid of the tissue classes, and was placed by its header.")
    findings.measures.medians |= class_medians({name: resample(native, tissues["GM"].grid)}, tissues)


def _route(member: Member, space: Space) -> dict[str, str]:
    """Sidecar keys on how an image came into template space."""
    route = {"Normalization": "study" if space.through_study else "direct"}
    stored = None if space.through_study or space.template.name != DEFAULT_SPACE else stored_registration(member.scan)
    route["Registration"] = stored or describe_registration(space.registration)
    if member.shares_warp:
        route["Visits"] = "aligned rigidly at their midpoint, with one warp for all"
    if space.template.name != DEFAULT_SPACE:
        route["SpatialReference"] = f"templateflow:tpl-{space.template.name}"
    return route


def _normalise(member: Member, space: Space, settings: Settings, writer: Writer, findings: Findings) -> None:
    scan, template, grid = member.scan, space.template, space.grid
    route = _route(member, space)
    fwhm = np.array(settings.fwhm)
    tissues = member.read_tissues()
    warp = space.own_warp(member)
    if not space.has_warp_of(member):
        write_warp(warp, *transform_paths(writer.root, scan.entities, template.name))
    if space.template.name != DEFAULT_SPACE:
        note_registration(space.registration, findings)
    points = warp.subject_points(grid)
    jacobian = warp.jacobian(grid).data
    priors = {name: resample(template.priors[name], grid, fill=0) for name in template.priors.keys() & SMOOTHED_TISSUES}

    fractions = {tissue: Image(sample(image, points, fill=0), grid.affine) for tissue, image in tissues.items()}
    weights = {tissue: image.with_data(image.data * jacobian.clip(0)) for tissue, image in fractions.items()}
    smoothed = _write_tissues(member, fractions, weights, route, space, writer, settings.fwhm)
    native_lesion = member.read_lesion(tissues["GM"].grid)
    classes = tissues | ({LESION: native_lesion} if native_lesion else {})
    lesion = sample(native_lesion, points, fill=0) if native_lesion else np.zeros(grid.shape, np.float32)
    if scan.lesion:
        described = {"Description": "Lesion fraction, warped", "Sources": [scan.lesion.uri], "Units": "fraction"}
        writer.image(Image(lesion, grid.affine), "probseg", route | described, space=template.name, label=LESION)
    sound = lesion < LEAST_LESION
    imaged = np.isfinite(sample(tissues["WM"], points, order=0))
    _check_warp(fractions["WM"], priors.get("WM"), imaged & sound, jacobian, findings)
    in_brain = fractions["GM"].data + fractions["WM"].data + fractions["CSF"].data + lesion > 0.5
    del fractions  # the writer lets go of them once they are written

    own_masks = majority_masks(smoothed) if settings.tspoon else {}
    brain = weights["GM"].data + weights["WM"].data
    tamed = {}
    for name, stored in scan.maps.items():
        native = read_volume(stored.path)
        _note_medians(name, native, classes, findings)
        sidecar = _source_sidecar(stored, name) | route
        warped = Image(sample(native, points), grid.affine)
        writer.image(warped, name, sidecar, space=template.name)
        tamed[name], wild = without_wild_values(warped, brain)
        method = {
            "Smoothing": "T-SPOON" if settings.tspoon else "tissue-weighted",
            "SmoothingFWHM": settings.fwhm,
            "WildVoxelsLeftOut": wild,
        }
        healthy = warped.with_data(np.where(sound, tamed[name].data, np.nan)) if native_lesion else tamed[name]
        for tissue in SMOOTHED_TISSUES:
            if settings.tspoon:
                result = tspoon_smooth(healthy, own_masks[tissue], fwhm)
            else:
                result = tissue_weighted_smooth(healthy, weights[tissue], fwhm, priors.get(tissue))
            sources = {"Sources": [stored.uri, scan.tissues[tissue].uri], "SkullStripped": True}
            writer.image(result, name, sidecar | method | sources, space=template.name, desc=f"{tissue}smooth")
        writer.flush()

    findings.measures.volumes_ml = volumes_ml(classes)
    if lesions_known(scan):
        findings.measures.volumes_ml.setdefault(LESION, 0.0)
    measured = {tissue: weights[tissue] for tissue in SMOOTHED_TISSUES}
    for name, share in ((LESION, lesion), (WHOLE_REGION, in_brain)):
        measured[name] = Image(share * jacobian.clip(0), grid.affine)
    findings.measures.regions = [row for atlas in space.atlases for row in region_rows(atlas, tamed, measured)]
    findings.ran(GroupStep.NORMALISATION, space=template.name, resolution=settings.output_resolution)
    if scan.maps:
        widths = " x ".join(f"{width:g}" for width in settings.fwhm)
        findings.ran(GroupStep.TSPOON if settings.tspoon else GroupStep.SMOOTHING, fwhm=widths)


def normalise_member(member: Member, space: Space, out: Path, settings: Settings) -> Record:
    """Write a member's images in template space, unless they are there and up to date."""
    scan = member.scan
    space = space if space.atlases else replace(space, atlases=load_atlases(settings, space.grid))
    inputs = [*scan.maps.values(), *scan.classes.values()]
    details = {name: getattr(settings, name) for name in SETTINGS_USED} | {
        "space": space.template.name,
        "inputs": [each.uri for each in inputs],
        "atlases": [(atlas.name, atlas.digest) for atlas in space.atlases],
        "regions": [*SMOOTHED_TISSUES, WHOLE_REGION],
    }
    digest = fingerprint([*(each.path for each in inputs), *member.transforms], details)
    record = Record(f"{scan.name}_normalisation", "group", digest, sources=[each.uri for each in inputs])

    def work(writer: Writer, findings: Findings) -> None:
        with step(f"{scan.name}: warping and smoothing"):
            _normalise(member, space, settings, writer, findings)

    with Ledger(out, member.subject).locked() as ledger:
        return publish_unless_finished(ledger, record, scan.entities, work, overwrite=settings.overwrite)
