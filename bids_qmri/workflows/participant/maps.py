"""From one collection to its maps and tissue classes: the order of the steps."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from bids_qmri.anatomy.bias import calibrate_pd, unicort_field
from bids_qmri.anatomy.normalise import NoBrainError
from bids_qmri.anatomy.segment import Segmentation
from bids_qmri.dataset.jobs import MapJob
from bids_qmri.dataset.loading import load_volumes
from bids_qmri.dataset.plan import collection_spoiling
from bids_qmri.errors import InputError
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.register import Pyramid
from bids_qmri.imaging.resample import resample
from bids_qmri.models.flash import MT_B1_CONSTANTS, MTModel
from bids_qmri.models.multiparameter import FitOptions, has_decay, has_errors
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.participant.alignment import align
from bids_qmri.workflows.participant.echoes import fit_scans, own_r2star, prepare_scans
from bids_qmri.workflows.participant.field_maps import measure_transmit, place_transmit
from bids_qmri.workflows.tissues import segment_maps


@dataclass
class MapSet:
    """Maps and their standard errors by BIDS suffix; the other dictionaries are by contrast."""

    maps: dict[str, Image]
    errors: dict[str, Image]
    head: Image  # the reference contrast without its shading
    s0: dict[str, Image] = field(default_factory=dict)
    residuals: dict[str, Image] = field(default_factory=dict)
    own_r2star: dict[str, Image] = field(default_factory=dict)
    transforms: dict[str, np.ndarray] = field(default_factory=dict)
    sensitivities: dict[str, Image] = field(default_factory=dict)
    aligned: dict[str, Image] = field(default_factory=dict)  # each registered scan, placed in the maps' world
    b1: Image | None = None
    segmentation: Segmentation | None = None


def _fit_options(job: MapJob, settings: Settings, findings: Findings) -> FitOptions:
    constant = MT_B1_CONSTANTS[settings.mt_b1_model] if settings.mt_b1_constant is None else settings.mt_b1_constant
    options = FitOptions(settings.r2star_fit, settings.small_angle, MTModel(settings.mt_b1_model, constant))
    if job.unicort:
        options = replace(options, b1_only_for=("R1map", *(name.replace("PD", "M0") for name in settings.unicort_for)))
    if "R1map" not in job.maps:
        return options
    if not settings.spoiling_correction:
        findings.omitted("ImperfectSpoiling", "not asked for (--spoiling-correction)")
        return options
    from bids_qmri.models.spoiling import derive_coefficients

    with step(f"{job.name}: simulating the spoiling"):
        protocol, tissue = collection_spoiling(job.collection, settings)
        coefficients = derive_coefficients(protocol, tissue, settings.small_angle)
    increment = round(math.degrees(protocol.phase_increment), 2)
    findings.applied(
        "ImperfectSpoiling", f"extended phase graph of this protocol, RF phase increment {increment:g} deg"
    )
    findings.steps["spoiling"] = {"increment": increment}
    return replace(options, correct_r1=coefficients.correct)


def _note_fit(job: MapJob, options: FitOptions, has_b1: bool, findings: Findings) -> None:
    protocol = job.collection.protocol
    if has_decay(protocol):
        findings.steps[f"r2star_{options.r2star_fit}"] = {}
    if "R1map" in job.maps:
        findings.steps["r1"] = {"angles": "with" if options.small_angle else "without"}
    if "MTsat" in job.maps:
        findings.steps["mtsat"] = {}
        model = options.mt_model
        if has_b1 and "MTsat" in options.b1_only_for:
            findings.applied("MTPulseTransmit", f"{model.name} model, constant {model.constant:g}")
            findings.steps[f"mtsat_{model.name}"] = {"constant": model.constant}
        else:
            findings.omitted("MTPulseTransmit", "there is no measured transmit field")
    if "MTRmap" in job.maps:
        findings.steps["mtr"] = {}
    if has_errors(protocol):
        findings.steps["errors"] = {}


def _unpack(fitted: dict[str, Image], head: Image) -> MapSet:
    def named(kind: str) -> dict[str, Image]:
        return {key.split()[1]: image for key, image in fitted.items() if key.startswith(f"{kind} ")}

    maps = {key: image for key, image in fitted.items() if " " not in key}
    return MapSet(maps, named("error"), head, s0=named("S0"), residuals=named("residual"))


def segment_if_brain(
    job: MapJob, result: MapSet, head: Pyramid, settings: Settings, findings: Findings
) -> Segmentation | None:
    """The tissue classes; or None, with a warning, if no brain is found."""
    channels = result.maps | {"S0map": result.s0.get("T1w") or next(iter(result.s0.values()))}
    if job.t1w:
        (t1w,) = load_volumes([job.t1w])
        transform = (
            None if settings.no_coregistration else align(head, Pyramid(t1w), "T1w image", findings, expect_small=False)
        )
        channels["T1w"] = resample(t1w, head.grid, transform, order=3)
    try:
        return segment_maps(
            channels, result.head.data > SIGNAL_SHARE, job.entities, settings, findings, bool(job.transmit)
        )
    except NoBrainError as reason:
        if settings.b1 == "unicort" or settings.callosum:
            raise InputError(
                f"{job.volumes[0]}: no brain was found ({reason}), and --b1 unicort and --callosum need one."
            ) from None
        lost = ", no UNICORT correction of R1" * job.unicort + " and no PD calibration" * ("PDmap" in job.maps)
        findings.warn(
            f"No brain was found: {reason}. There are no tissue classes{lost}. For other objects use --maps-only."
        )
        return None


def _calibrate(result: MapSet, segmentation: Segmentation, settings: Settings, findings: Findings) -> None:
    calibration = calibrate_pd(result.maps["M0map"], segmentation, settings.pd_white_matter, settings.pd_bias_fwhm)
    for images in (result.maps, result.errors):
        if amplitude := images.pop("M0map", None):
            images["PDmap"] = amplitude.with_data(amplitude.data * calibration.gain.data)
    findings.quality["PDError"] = calibration.spread
    findings.applied(
        "PDCalibration", f"smooth receive bias removed; white matter set to {settings.pd_white_matter:g} %"
    )
    findings.steps["pd"] = {"fwhm": settings.pd_bias_fwhm, "white_matter": settings.pd_white_matter}


def create_maps(job: MapJob, settings: Settings, findings: Findings) -> MapSet:
    """Run every step that the job's plan calls for."""
    options = _fit_options(job, settings, findings)
    transmit = None
    if job.transmit:
        with step(f"{job.name}: transmit field ({job.transmit.method})"):
            transmit = measure_transmit(job.transmit, settings, findings)
    scans, heads = prepare_scans(job, settings, findings)
    head, b1 = heads[0], None
    aligned = {s.weighting.name: h.flat.moved(np.linalg.inv(s.transform)) for s, h in zip(scans, heads, strict=True)}
    if job.transmit and transmit:
        with step(f"{job.name}: registering the transmit field"):
            transmit = place_transmit(transmit, job.transmit, head, settings, findings)
            b1 = resample(transmit.b1, head.grid, fill=None)
        aligned |= {"TB1": Pyramid(transmit.reference).flat} if transmit.reference else {}
    elif "R1map" in job.maps:
        findings.omitted(
            "TransmitField", "--b1 none" if settings.b1 == "none" else "no measurement belongs to the images"
        )

    with step(f"{job.name}: fitting the maps"):
        result = _unpack(fit_scans(scans, b1, options), head.flat)
        own = {
            scan.weighting.name: own_r2star(scan)
            for scan in scans
            if scan.weighting.echo_count > 2 and not settings.maps_only
        }
    transforms = {scan.weighting.name: scan.transform for scan in scans}
    sensitivities = {scan.weighting.name: scan.sensitivity for scan in scans if scan.sensitivity}
    if not job.unicort:
        scans.clear()  # the echoes are the largest arrays
    segmentation = None if settings.maps_only else segment_if_brain(job, result, head, settings, findings)
    if job.unicort and segmentation:
        with step(f"{job.name}: transmit field (UNICORT)"):
            b1 = unicort_field(result.maps["R1map"], segmentation)
            del result
            result = _unpack(fit_scans(scans, b1, options), head.flat)
        findings.applied("TransmitField", "unicort: estimated from R1, so an offset of the whole field remains")
        findings.steps["b1_unicort"] = {"maps": " and ".join(("R1", *settings.unicort_for))}
    _note_fit(job, options, b1 is not None, findings)
    if "PDmap" in job.maps and segmentation:
        with step(f"{job.name}: calibrating PD"):
            _calibrate(result, segmentation, settings, findings)
    elif "M0map" in result.maps:
        findings.omitted("PDCalibration", job.uncalibrated or "no brain was found")
    return replace(
        result,
        own_r2star=own,
        transforms=transforms,
        sensitivities=sensitivities,
        aligned=aligned,
        b1=b1,
        segmentation=segmentation,
    )
