"""The fit of a collection: its options, the fit itself, and the second fit that UNICORT needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_qmri.anatomy.bias import unicort_field
from bids_qmri.dataset.jobs import MapJob
from bids_qmri.dataset.map_plan import collection_spoiling
from bids_qmri.imaging.register import Pyramid
from bids_qmri.imaging.resample import resample
from bids_qmri.mapping.fit import fit_scans, own_r2star
from bids_qmri.mapping.scans import Scan
from bids_qmri.models.flash import MT_B1_CONSTANTS, MTModel
from bids_qmri.models.multiparameter import FitOptions, has_decay, has_errors
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.quality.steps import Correction, Step
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.participant.results import MapSet
from bids_qmri.workflows.participant.transmit import TransmitField

LEAST_ECHOES_FOR_MOTION_INDEX = 3


def fit_options(job: MapJob, settings: Settings, findings: Findings) -> FitOptions:
    """How the maps are fitted, with the spoiling simulated if that is asked for."""
    constant = MT_B1_CONSTANTS[settings.mt_b1_model] if settings.mt_b1_constant is None else settings.mt_b1_constant
    options = FitOptions(settings.r2star_fit, settings.small_angle, MTModel(settings.mt_b1_model, constant))
    if job.unicort:
        options = replace(options, b1_only_for=("R1map", *(name.replace("PD", "M0") for name in settings.unicort_for)))
    if "R1map" not in job.maps:
        return options
    if not settings.spoiling_correction:
        findings.omitted(Correction.SPOILING, "not asked for (--spoiling-correction)")
        return options
    from bids_qmri.models.spoiling import derive_coefficients

    with step(f"{job.name}: simulating the spoiling"):
        protocol, tissue = collection_spoiling(job.collection, settings)
        coefficients = derive_coefficients(protocol, tissue, settings.small_angle)
    increment = round(math.degrees(protocol.phase_increment), 2)
    findings.applied(
        Correction.SPOILING, f"extended phase graph of this protocol, RF phase increment {increment:g} deg"
    )
    findings.ran(Step.SPOILING, increment=increment)
    return replace(options, correct_r1=coefficients.correct)


def _note_fit(job: MapJob, options: FitOptions, has_b1: bool, findings: Findings) -> None:
    protocol = job.collection.protocol
    if has_decay(protocol):
        findings.ran(Step(f"r2star_{options.r2star_fit}"))
    if "R1map" in job.maps:
        findings.ran(Step.R1, angles="with" if options.small_angle else "without")
    if "MTsat" in job.maps:
        findings.ran(Step.MTSAT)
        model = options.mt_model
        if has_b1 and "MTsat" in options.b1_only_for:
            findings.applied(Correction.MT_PULSE, f"{model.name} model, constant {model.constant:g}")
            findings.ran(Step(f"mtsat_{model.name}"), constant=model.constant)
        else:
            findings.omitted(Correction.MT_PULSE, "there is no measured transmit field")
    if "MTRmap" in job.maps:
        findings.ran(Step.MTR)
    if has_errors(protocol):
        findings.ran(Step.ERRORS)


def fit_collection(
    job: MapJob,
    scans: list[Scan],
    heads: Sequence[Pyramid],
    transmit: TransmitField | None,
    options: FitOptions,
    settings: Settings,
    findings: Findings,
) -> MapSet:
    """The maps, and what the report shows of their inputs. Frees the echoes in `scans` unless UNICORT needs them."""
    b1 = resample(transmit.b1, heads[0].grid, fill=None) if transmit else None
    with step(f"{job.name}: fitting the maps"):
        fitted = fit_scans(scans, b1, options)
        result = MapSet(fitted.maps, fitted.errors, heads[0].flat, s0=fitted.s0, residuals=fitted.residuals, b1=b1)
        for scan, head in zip(scans, heads, strict=True):
            name = scan.weighting.name
            result.transforms[name] = scan.transform
            result.aligned[name] = head.flat.moved(np.linalg.inv(scan.transform))
            if scan.sensitivity:
                result.sensitivities[name] = scan.sensitivity
            if scan.weighting.echo_count >= LEAST_ECHOES_FOR_MOTION_INDEX and not settings.maps_only:
                result.own_r2star[name] = own_r2star(scan)
    if job.transmit and transmit:
        transmit.add_to(result, str(job.transmit.volumes[0].file))
    _note_fit(job, options, b1 is not None, findings)
    if not job.unicort:
        scans.clear()
    return result


def refit_with_unicort(
    job: MapJob, scans: list[Scan], result: MapSet, options: FitOptions, settings: Settings, findings: Findings
) -> None:
    """Where the plan has no measured transmit field, estimate one from R1's bias in the brain, and fit again."""
    if not (job.unicort and result.segmentation):
        return
    with step(f"{job.name}: transmit field (UNICORT)"):
        result.b1 = unicort_field(result.maps["R1map"], result.segmentation)
        for images in (result.maps, result.errors, result.s0, result.residuals):
            images.clear()  # makes room for their successors
        fitted = fit_scans(scans, result.b1, options)
    result.maps |= fitted.maps
    result.errors |= fitted.errors
    result.s0 |= fitted.s0
    result.residuals |= fitted.residuals
    scans.clear()
    findings.applied(Correction.TRANSMIT_FIELD, "unicort: estimated from R1, so an offset of the whole field remains")
    findings.ran(Step.B1_UNICORT, maps=" and ".join(("R1", *settings.unicort_for)))
    _note_fit(job, options, True, findings)
