"""Each kind of participant job, from its plan to its staged outputs."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.anatomy.normalise import NoBrainError
from bids_qmri.anatomy.segment import Segmentation
from bids_qmri.dataset.collections import field_strength
from bids_qmri.dataset.derivatives import Writer, provenance
from bids_qmri.dataset.jobs import AnatomyJob, FieldJob, Job, MapJob, RunsJob, SeriesJob
from bids_qmri.dataset.loading import load_stack, load_volumes
from bids_qmri.dataset.names import stem
from bids_qmri.errors import InputError
from bids_qmri.files import write_json
from bids_qmri.imaging.image import Image
from bids_qmri.progress import step
from bids_qmri.quality.findings import Figure, Findings
from bids_qmri.report import figures
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.participant import outputs
from bids_qmri.workflows.participant.field_maps import measure_transmit
from bids_qmri.workflows.participant.figures import map_figures
from bids_qmri.workflows.participant.maps import MapSet, create_maps
from bids_qmri.workflows.participant.quality import assess
from bids_qmri.workflows.participant.runs import combine_runs
from bids_qmri.workflows.tissues import segment_maps, write_segmentation

CALLOSUM_MAPS = ("R1map", "MTsat", "PDmap", "R2starmap")


def _measure_callosum(
    segmentation: Segmentation, maps: Mapping[str, Image], writer: Writer, settings: Settings, findings: Findings
) -> None:
    from bids_qmri.workflows.callosum import run_callosum

    with step(f"{findings.name}: corpus callosum"):
        sampled = {name: maps[name] for name in CALLOSUM_MAPS if name in maps}
        folder, prefix = (writer.root / writer.relative("")).parent, f"{stem(writer.entities)}_"
        white, fluid = segmentation.probabilities["WM"], segmentation.probabilities["CSF"]
        result = run_callosum(white, np.linalg.inv(segmentation.warp.affine), sampled, settings, folder, prefix, fluid)
    findings.warn(*result.warnings)
    findings.steps["callosum"] = {}
    if picture := result.figure_png:
        caption = "The outline should hold rostrum and splenium, and leave out the fornix."
        findings.figures.append(Figure("callosum", "Corpus callosum", caption, lambda: picture))


def _finish_anatomy(
    segmentation: Segmentation | None, maps: Mapping[str, Image], sources: Mapping[str, Any], writer: Writer,
    settings: Settings, findings: Findings,
) -> None:  # fmt: skip
    if segmentation:
        write_segmentation(writer, segmentation, sources)
        if settings.callosum:
            _measure_callosum(segmentation, maps, writer, settings, findings)
    write_json(findings.quality | {"Warnings": findings.warnings}, writer.path("qc", ".json"))


def _finish_maps(
    job: MapJob | RunsJob, result: MapSet, sidecars: Mapping[str, Mapping[str, Any]], writer: Writer,
    settings: Settings, findings: Findings,
) -> None:  # fmt: skip
    with step(f"{job.name}: quality measures"):
        values = assess(result, field_strength(job.files[0]), findings)
    pictures = map_figures(result, values)
    findings.figures = pictures[:2] + findings.figures + pictures[2:]
    outputs.write_maps(writer, result, sidecars, settings.denoise != "none")
    _finish_anatomy(result.segmentation, result.maps, provenance(job.files), writer, settings, findings)


def _run_series(job: SeriesJob, writer: Writer, findings: Findings) -> None:
    from bids_qmri.models.relaxometry import fit_inversion_recovery, fit_t2

    series, stack = job.series, load_stack(job.series.volumes)
    sidecar = provenance(job.files)
    if job.suffix == "IRT1":
        signed = bool((stack.data < 0).any())
        fit = fit_inversion_recovery(stack.data, series.times, series.repetition_times, magnitude=not signed)
        name, kind = "T1map", "signed" if signed else "magnitude"
        sidecar |= {
            "InversionTimes": series.times,
            "EstimationAlgorithm": f"Least squares on {kind} inversion recovery",
        }
    else:
        fit, name = fit_t2(stack.data, series.times), "T2map"
        sidecar |= {"EchoTime": series.times, "EstimationAlgorithm": "Least squares, single exponential"}
    findings.steps[job.suffix.lower()] = {}
    value = stack.with_data(fit.value)
    writer.image(value, name, sidecar)
    writer.image(stack.with_data(fit.standard_error), name, sidecar | {"Description": "Standard error"}, desc="error")
    writer.image(
        stack.with_data(fit.r_squared),
        name,
        sidecar | {"Description": "R squared", "Units": "arbitrary"},
        desc="rsquared",
    )
    writer.image(stack.with_data(fit.amplitude), "M0map", sidecar | {"Description": "Fitted amplitude"}, acq=job.suffix)
    rows = [
        figures.map_row(name, value),
        figures.Row("R squared", stack.with_data(fit.r_squared), "magma", (0.9, 1), "R²"),
    ]
    draw = partial(figures.slices, rows, figures.View.of_grid(stack.grid))
    findings.figures.append(Figure(name, name, "R squared falls where the model does not describe the signal.", draw))


def run_job(job: Job, out: Path, settings: Settings, writer: Writer, findings: Findings) -> None:
    """Compute a job, and queue its outputs with `writer`. `out` holds the outputs of the jobs before it."""
    if isinstance(job, MapJob):
        result = create_maps(job, settings, findings)
        outputs.write_signals_and_fields(writer, job, result, settings, findings)
        _finish_maps(
            job, result, outputs.map_sidecars(job, [*result.maps], settings, findings), writer, settings, findings
        )
    elif isinstance(job, RunsJob):
        with step(f"{job.name}: combining {len(job.runs)} runs"):
            result, sidecars = combine_runs(job, out, settings, findings)
        _finish_maps(job, result, sidecars, writer, settings, findings)
    elif isinstance(job, FieldJob):
        with step(f"{job.name}: transmit field only, as there is nothing to fit"):
            b1 = measure_transmit(job.transmit, settings, findings).b1
        outputs.write_transmit(writer, b1, job.transmit.method, provenance(job.files), findings)
        draw = partial(
            figures.slices, [figures.map_row("TB1map", b1.with_data(100 * b1.data))], figures.View.of_grid(b1.grid)
        )
        findings.figures.append(
            Figure("TB1map", "Transmit field", "Beyond the object the field is extrapolated.", draw)
        )
    elif isinstance(job, SeriesJob):
        with step(f"{job.name}: fitting"):
            _run_series(job, writer, findings)
    elif isinstance(job, AnatomyJob):
        try:
            segmentation = segment_maps({"T1w": load_volumes([job.t1w])[0]}, None, job.entities, settings, findings)
        except NoBrainError as reason:
            raise InputError(f"{job.t1w}: no brain was found ({reason}). Check the image and its voxel size.") from None
        _finish_anatomy(segmentation, {}, provenance(job.files), writer, settings, findings)
