"""What will be made for a subject, decided from names and sidecars alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from bids_qmri.dataset.association import choose, receive_scans, transmit_scans
from bids_qmri.dataset.collections import (
    Collection,
    collection_entities,
    field_strength,
    group_by,
    group_collections,
    part,
    read_collection,
    read_series,
)
from bids_qmri.dataset.fieldmaps import Measurement, group_measurements
from bids_qmri.dataset.index import FLASH_SUFFIXES, SERIES_SUFFIXES, TRANSMIT_METHODS, Dataset, index_subject
from bids_qmri.dataset.jobs import AnatomyJob, FailedJob, FieldJob, Job, MapJob, RunsJob, SeriesJob
from bids_qmri.dataset.names import Entities, carried_over, comparable, grouping_key, with_acquisition, without
from bids_qmri.dataset.sidecars import BidsFile, Volume
from bids_qmri.dataset.spoiling import spoiling_inputs
from bids_qmri.errors import InputError
from bids_qmri.models.multiparameter import absent_maps, has_errors, possible_maps
from bids_qmri.models.spoiling import SpoilingProtocol, SpoilingTissue
from bids_qmri.models.transmit import BRAIN_T1_BY_TESLA
from bids_qmri.settings.app import Settings

LEAST_IMAGES_TO_DENOISE = 5


@dataclass(frozen=True)
class SubjectPlan:
    """A subject's jobs in the order in which they run, and the files that none uses, each with the reason."""

    label: str
    jobs: list[Job]
    skipped: dict[str, str]

    def describe(self) -> str:
        lines = [f"sub-{self.label}"]
        for job in self.jobs:
            topics = [("error", job.reason)] if isinstance(job, FailedJob) else job.describe()
            topics += [("warning", warning) for warning in job.warnings]
            lines += [f"  {job.name}", *(f"    {topic + ':':<16}{text}" for topic, text in topics)]
        return "\n".join(lines + [f"  skipped {path}: {reason}" for path, reason in sorted(self.skipped.items())])


def collection_spoiling(collection: Collection, settings: Settings) -> tuple[SpoilingProtocol, SpoilingTissue]:
    """What the spoiling simulation needs, from the settings and the PD-weighted sidecar."""
    plain, file = [each for each in collection.protocol if not each.mt_pulse], collection.volumes[0].file
    if len(plain) != 2:
        raise InputError(
            f"--spoiling-correction holds for two flip angles, and {file} is one of {len(plain)}. Drop the flag."
        )
    angles, times = ((getattr(plain[0], name), getattr(plain[1], name)) for name in ("flip_angle", "repetition_time"))
    return spoiling_inputs(angles, times, file.metadata, str(file), settings)


def _transmit_notes(job: MapJob | FieldJob, settings: Settings) -> list[str]:
    if job.transmit is None:
        return []
    notes, tesla = list(job.transmit.notes), field_strength(job.transmit.volumes[0].file)
    if job.transmit.method == "epi" and settings.b1_epi_t1 is None and tesla not in BRAIN_T1_BY_TESLA:
        notes.append(f"SE/STE mapping assumes the brain's T1 at 3 T, but {_field_words(tesla)}. Set --b1-epi-t1.")
    return notes


def _field_words(tesla: float | None) -> str:
    return f"the field is {tesla:g} T" if tesla else "MagneticFieldStrength is not given"


def _map_notes(job: MapJob, settings: Settings) -> list[str]:
    """Warnings about corrections that cannot run, and about constants that hold only at 3 T."""
    notes, tesla = [], field_strength(job.collection.volumes[0].file)
    if "R1map" in job.maps and not (job.transmit or job.unicort):
        notes.append("No transmit field correction: R1 and the amplitude keep the bias of the flip angle.")
    if job.unicort and tesla != 3:
        notes.append(f"UNICORT was made for 3 T, but {_field_words(tesla)}.")
    mt_corrected = "MTsat" in job.maps and (job.transmit or (job.unicort and "MTsat" in settings.unicort_for))
    home_tesla = 3 if settings.mt_b1_model == "helms" else 7
    if mt_corrected and settings.mt_b1_constant is None and tesla != home_tesla:
        notes.append(
            f"The default constant of the MTsat correction holds for one pulse at {home_tesla} T, but "
            f"{_field_words(tesla)}. Set --mt-b1-constant."
        )
    absent = absent_maps(job.collection.protocol)
    if "MTRmap" in absent and job.collection.protocol[-1].mt_pulse:
        notes.append(f"MTR was not computed: {absent['MTRmap']}.")
    if "PDmap" in job.maps and "R2starmap" in absent:
        notes.append("With single echoes, PD keeps its T2* weighting.")
    return notes


def _uncalibrated(job: MapJob, settings: Settings) -> str | None:
    if settings.maps_only or settings.no_pd_calibration:
        return f"{'--maps-only' if settings.maps_only else '--no-pd-calibration'} leaves the amplitude as M0map"
    if job.transmit or (job.unicort and "PDmap" in settings.unicort_for):
        return None
    return "without a measured transmit field the amplitude stays M0map" + " (see --unicort-for)" * job.unicort


def _only_t1w(entities: Entities, images: Sequence[BidsFile], needed_by: BidsFile) -> Volume:
    found = [
        f
        for f in images
        if f.name.suffix == "T1w" and f.name.entities.get("ses") == entities.get("ses") and part(f) == "mag"
    ]
    if len(found) != 1:
        raise InputError(
            f"--segment-from T1w needs one T1w image beside {needed_by}, not {len(found)}. Choose with "
            "--bids-filter-file."
        )
    return Volume(found[0])


def _map_job(
    files: list[BidsFile], images: Sequence[BidsFile], fields: Sequence[Measurement], settings: Settings
) -> MapJob:
    entities, collection = collection_entities(files[0].name), read_collection(files)
    maps, rivals = (
        possible_maps(collection.protocol),
        [file for file in images if file.name.suffix in (*FLASH_SUFFIXES, "T1w")],
    )
    if not maps:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in absent_maps(collection.protocol).items())
        raise InputError(f"No map can be made from {files[0]} and its companions ({reasons}). Add the missing images.")
    job = MapJob(entities=carried_over(entities), suffix=collection.suffix, collection=collection)
    if "R1map" in maps:
        candidates = [
            each
            for each in fields
            if each.suffix in TRANSMIT_METHODS and settings.b1 in ("auto", TRANSMIT_METHODS[each.suffix])
        ]
        if chosen := choose(candidates, entities, files, rivals):
            job = replace(
                job, transmit=transmit_scans(chosen, fields, settings.b1_dam_angle, not settings.no_unwarping)
            )
        elif settings.b1 in TRANSMIT_METHODS.values():
            raise InputError(
                f"--b1 {settings.b1}: no such measurement belongs to {files[0]}. Add it, check its IntendedFor, or "
                "choose another --b1."
            )
        job = replace(job, unicort=not chosen and settings.b1 != "none" and not settings.maps_only)
        if settings.spoiling_correction:
            if job.transmit is None:
                raise InputError(
                    f"--spoiling-correction needs a measured transmit field, which {files[0]} lacks. Add one, or drop "
                    "the flag."
                )
            collection_spoiling(collection, settings)
    receive, notes = receive_scans(
        collection, entities, [each for each in fields if each.suffix == "RB1COR"], rivals, settings.rb1
    )
    job = replace(job, receive=receive, uncalibrated=_uncalibrated(job, settings))
    if "T1w" in settings.segment_from and not settings.maps_only:
        job = replace(job, t1w=_only_t1w(entities, images, files[0]))
    if settings.denoise != "none":
        if len(collection.volumes) < LEAST_IMAGES_TO_DENOISE:
            raise InputError(
                f"--denoise needs {LEAST_IMAGES_TO_DENOISE} or more images, and {files[0]} is one of "
                f"{len(collection.volumes)}. Drop the flag."
            )
        if settings.denoise_phase and not all(contrast.phases for contrast in collection.contrasts):
            raise InputError(
                f"--denoise-phase needs a part-phase image for every echo of {files[0]}. Add them, or drop the flag."
            )
        job = replace(job, with_phase=settings.denoise_phase)
    return replace(job, notes=(*collection.notes, *_transmit_notes(job, settings), *notes, *_map_notes(job, settings)))


def _series_job(files: list[BidsFile]) -> Job:
    entities = carried_over(collection_entities(files[0].name))
    return SeriesJob(entities=entities, suffix=files[0].name.suffix, series=read_series(files))


def _field_job(measurement: Measurement, fields: Sequence[Measurement], settings: Settings) -> Job:
    scans = transmit_scans(measurement, fields, settings.b1_dam_angle, not settings.no_unwarping)
    job = FieldJob(entities=carried_over(measurement.entities), suffix=measurement.suffix, transmit=scans)
    return replace(job, notes=tuple(_transmit_notes(job, settings)))


def _attempt(make: Callable[[], Job], entities: Entities, suffix: str, files: Sequence[BidsFile]) -> Job:
    try:
        return make()
    except InputError as error:
        return FailedJob(entities=carried_over(entities), suffix=suffix, reason=str(error), inputs=tuple(files))


def _distinctly_named(jobs: list[Job]) -> list[Job]:
    """Where jobs would write the same names, all but the first get their suffix added to `acq-`."""
    named: list[Job] = []
    for job in jobs:
        while any(grouping_key(other.entities) == grouping_key(job.entities) for other in named):
            job = replace(job, entities=with_acquisition(job.entities, job.suffix))
        named.append(job)
    return named


def _with_combined_runs(jobs: list[Job]) -> list[Job]:
    runs = [
        job for job in jobs if isinstance(job, MapJob) and "run" in job.entities and has_errors(job.collection.protocol)
    ]
    taken, combined = {grouping_key(job.entities) for job in jobs}, []
    for group in group_by(runs, lambda job: (job.suffix, grouping_key(without(job.entities, "run")))):
        entities = without(group[0].entities, "run")
        if len(group) > 1 and grouping_key(entities) not in taken:
            group.sort(key=lambda job: comparable("run", job.entities["run"]).zfill(9))
            combined.append(RunsJob(entities=entities, suffix=group[0].suffix, runs=tuple(group)))
            taken.add(grouping_key(entities))
    return [*jobs, *combined]


def _reason_unused(file: BidsFile, settings: Settings) -> str:
    if file.name.entities.get("part", "mag") != "mag":
        return "only magnitude images are fitted"
    if file.name.suffix == "T1w":
        return (
            "not segmented with --maps-only"
            if settings.maps_only
            else "the maps are segmented instead (see --segment-from)"
        )
    return "no map needs it, with these settings and IntendedFor"


def plan_subject(dataset: Dataset, label: str, settings: Settings) -> SubjectPlan:
    """Plan one subject. What cannot be done becomes a FailedJob; nothing is raised."""
    try:
        found = index_subject(dataset, label)
    except (InputError, OSError) as error:
        return SubjectPlan(label, [FailedJob(entities={"sub": label}, suffix="", reason=str(error))], {})
    images = found.images
    anatomical = (*FLASH_SUFFIXES, *SERIES_SUFFIXES, "T1w")
    fields = group_measurements([file for file in images if file.name.suffix not in anatomical])

    def collection_jobs(suffixes: Sequence[str], make: Callable[[list[BidsFile]], Job]) -> list[Job]:
        groups = group_collections(file for suffix in suffixes for file in images if file.name.suffix == suffix)
        return [_attempt(partial(make, g), collection_entities(g[0].name), g[0].name.suffix, g) for g in groups]

    jobs = collection_jobs(FLASH_SUFFIXES, partial(_map_job, images=images, fields=fields, settings=settings))
    mapped = {job.entities.get("ses") for job in jobs}
    for file in images:
        usable = file.name.suffix == "T1w" and file.name.entities.get("part", "mag") == "mag"
        if usable and file.name.entities.get("ses") not in mapped and not settings.maps_only:
            entities = carried_over(without(file.name.entities, "part"))
            jobs.append(AnatomyJob(entities=entities, suffix="T1w", t1w=Volume(file)))
    alone = [
        _attempt(partial(_field_job, each, fields, settings), each.entities, each.suffix, each.files)
        for each in fields
        if each.suffix in TRANSMIT_METHODS
        and settings.b1 in ("auto", TRANSMIT_METHODS[each.suffix])
        and not (each.entities.get("ses") in mapped or (mapped and "ses" not in each.entities))
    ]
    jobs = (
        _with_combined_runs(_distinctly_named(jobs))
        + _distinctly_named(alone)
        + collection_jobs(SERIES_SUFFIXES, _series_job)
    )
    lacking = {(name.suffix, grouping_key(carried_over(collection_entities(name)))) for name in found.orphans}
    note = "Some sidecars have no image, so the set may be incomplete. See the skipped files."
    jobs = [
        replace(job, notes=(*job.notes, note)) if (job.suffix, grouping_key(job.entities)) in lacking else job
        for job in jobs
    ]
    used = {file for job in jobs for file in job.files}
    skipped = found.skipped | {file.relative: _reason_unused(file, settings) for file in images if file not in used}
    if not jobs and (skipped or not dataset.sessions):
        reasons = "; ".join(dict.fromkeys(skipped.values())) or "it has no anat or fmap images"
        jobs = [
            FailedJob(
                entities={"sub": label}, suffix="", reason=f"sub-{label} has no usable qMRI collection: {reasons}."
            )
        ]
    return SubjectPlan(label, jobs, skipped)
