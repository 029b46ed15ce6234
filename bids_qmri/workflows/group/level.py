"""The group level: tissue classes for all, template space, masks and tables, then statistics."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from bids_qmri.anatomy.template import TISSUES, load_template
from bids_qmri.dataset.derivatives import Writer, check_output_folder, write_root_files
from bids_qmri.dataset.filters import read_filters
from bids_qmri.dataset.index import SUFFIXES, list_subjects
from bids_qmri.dataset.names import parse_name
from bids_qmri.dataset.records import Ledger, Record, fingerprint
from bids_qmri.dataset.stored import StoredScan
from bids_qmri.errors import InputError
from bids_qmri.execution.cluster import one_cluster
from bids_qmri.execution.scheduling import run_each, share_out
from bids_qmri.execution.staging import (
    Outcome,
    command_line,
    explain,
    publish_job,
    summarise,
    without_paths,
    write_citation,
    write_page,
)
from bids_qmri.parallel import thread_limit
from bids_qmri.progress import track
from bids_qmri.quality.findings import Findings
from bids_qmri.report.pages import TableRow, group_page
from bids_qmri.settings.app import Settings
from bids_qmri.settings.group import STATISTICS
from bids_qmri.workflows.group import template as study
from bids_qmri.workflows.group.inputs import Member, Places, prepare_member, subject_scans
from bids_qmri.workflows.group.statistics import design_for, run_statistics
from bids_qmri.workflows.group.subject import Space, normalise_member, output_grid, read_atlas
from bids_qmri.workflows.group.summary import callosum_summaries, write_summary
from bids_qmri.workflows.group.tables import quality_rows, region_names, summarise_member

log = logging.getLogger(__name__)
Item = TypeVar("Item")
Result = TypeVar("Result")
SUMMARY, STATISTICS_PREFIX = "summary", "statistics-"
MAP_SUFFIXES = ("R1map", "R2starmap", "PDmap", "M0map", "MTsat", "MTRmap")
SEGMENTATION_MB, BYTES_PER_OUTPUT_VOXEL = 1500, 160


def _locate(bids_dir: Path, out: Path, settings: Settings) -> Places:
    """The maps come from `--derivatives`; or from the input itself, if that is a derivative with maps."""
    raw, maps = bids_dir.absolute(), out

    def has_maps(root: Path) -> bool:
        paths = root.glob("sub-*/**/anat/*.nii*")
        return any(
            (name := parse_name(path.name)) and name.suffix in MAP_SUFFIXES and "space" not in name.entities
            for path in paths
        )

    list_subjects(raw)
    if settings.derivatives:
        list_subjects(maps := settings.derivatives.absolute())
    elif not has_maps(out) and has_maps(raw):
        maps = raw
    check_output_folder(out, [raw] if maps == out else [raw, maps])
    return Places(raw, out, maps)


def _find(places: Places, settings: Settings, failures: dict[str, str]) -> list[StoredScan]:
    filters = read_filters(settings.bids_filter_file, SUFFIXES)
    known = sorted({label for root in vars(places).values() if root.is_dir() for label in list_subjects(root)})
    if missing := [label for label in settings.participant_label if label not in known]:
        raise InputError(f"There is no sub-{missing[0]} in {places.raw} or {places.maps}. Check --participant-label.")
    scans: list[StoredScan] = []
    for label in track(dict.fromkeys(settings.participant_label or known), "Finding maps"):
        try:
            found = subject_scans(label, places, settings, filters)
        except InputError as error:
            failures[f"sub-{label}"] = str(error)
            continue
        scans += found
        expected = settings.participant_label or (places.out / "logs" / f"sub-{label}").exists()
        if not found and expected and not settings.session_label:
            failures[f"sub-{label}"] = f"sub-{label} has no maps. Run the participant level, and read its report."
        elif not found:
            log.warning("sub-%s has no maps, and is left out.", label)
    if not scans:
        remedy = next(iter(failures.values()), "Run the participant level first, or give --derivatives.")
        raise InputError(f"There are no maps in {places.maps}. {remedy}")
    return scans


def _for_each(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    names: Sequence[str],
    settings: Settings,
    memory_mb: int,
    failures: dict[str, str],
) -> dict[str, Result]:
    """The results by name of the items that succeed; the others join `failures`."""
    results = dict(zip(names, run_each(task, items, settings, memory_mb), strict=True))
    failures |= {name: explain(result) for name, result in results.items() if isinstance(result, Exception)}
    return {name: result for name, result in results.items() if not isinstance(result, Exception)}


def _run_once(
    ledger: Ledger, record: Record, space: Space, settings: Settings, work: Callable[[Writer, Findings], None]
) -> None:
    if settings.overwrite or not ledger.reusable(record.name, record.fingerprint):
        publish_job(ledger, record, {"tpl": space.template.name}, work)
    else:
        log.info("%s: finished and unchanged, so it is kept", record.name)


def _analyse(
    members: Sequence[Member],
    digests: Sequence[str],
    space: Space,
    places: Places,
    ledger: Ledger,
    settings: Settings,
    failures: dict[str, str],
) -> list[TableRow]:
    """The summary and the statistics. Earlier tests stay as long as the summary that they rest on does."""
    out, summaries = places.out, [summarise_member(member, places.out) for member in members]
    rows = quality_rows(summaries, out)
    details = {
        "members": digests,
        "threshold": settings.mask_threshold,
        "measures": [(each.quality, each.warnings) for each in summaries],
    }
    details["names"] = sorted(map(str, region_names(settings.atlas).items())) if settings.atlas else []
    digest = fingerprint(callosum_summaries(members, out).values(), details)
    _run_once(
        ledger,
        Record(SUMMARY, "group", digest),
        space,
        settings,
        partial(write_summary, summaries, rows, space, out, settings),
    )
    if settings.model:
        try:
            design = design_for([member.scan for member in members], places.raw, settings)
            masks = [f"bids::{path}" for path in ledger.records()[SUMMARY].outputs if path.endswith("_mask.nii.gz")]
            digest = fingerprint(
                [places.raw / "participants.tsv"], settings.of_groups(STATISTICS) | {"summary": digest}
            )
            record = Record(f"{STATISTICS_PREFIX}{design.label}", "group", digest, sources=masks)
            _run_once(ledger, record, space, settings, partial(run_statistics, design, summaries, space, out, settings))
        except InputError as error:
            failures["statistics"] = str(error)
    return rows


@one_cluster()
def run_group(bids_dir: Path, out_dir: Path, settings: Settings | None = None) -> Outcome:
    """Bring every subject's maps into template space, smooth them by tissue, and summarise and test them."""
    settings, out = settings or Settings(), out_dir.absolute()
    failures: dict[str, str] = {}
    places = _locate(bids_dir, out, settings)
    scans, grid = _find(places, settings, failures), output_grid(settings)
    notes = design_for(scans, places.raw, settings).notes if settings.model else ()
    if settings.dry_run:
        for scan in scans:
            classes = "found" if scan.tissues else "to be made"
            print(f"{scan.name}: {', '.join(scan.maps) or 'no maps'}; tissue classes {classes}")
        print(*notes, *failures.values(), sep="\n")
        return Outcome(list(failures.values()))
    space = Space(
        load_template(settings.template), settings.normalization == "study" or bool(settings.study_template), grid
    )
    if settings.atlas:
        read_atlas(settings.atlas, grid)
        region_names(settings.atlas)
    write_root_files(
        out,
        {"raw": places.raw} | ({} if places.maps == out else {"maps": places.maps}),
        {name for scan in scans for name in scan.maps},
    )
    with Ledger(out, "group").locked() as ledger, thread_limit(share_out(1, settings, 0)[1]):
        members = _prepare(scans, out, settings, failures)
        if space.through_study and members:
            members, template = study.through_study_template(members, space.template, ledger, settings)
            space = replace(space, template=template)
        else:
            ledger.withdraw(study.RECORD)
        memory_mb = 500 + int(BYTES_PER_OUTPUT_VOXEL * np.prod(grid.shape) / 2**20)
        task, names = (
            partial(normalise_member, space=space, out=out, settings=settings),
            [member.scan.name for member in members],
        )
        records = _for_each(task, members, names, settings, memory_mb, failures)
        members, rows = [member for member in members if member.scan.name in records], []
        if members:
            rows = _analyse(
                members, [record.fingerprint for record in records.values()], space, places, ledger, settings, failures
            )
        else:
            ledger.withdraw(SUMMARY)
        messages = [f"{name} failed: {reason}" for name, reason in failures.items()]
        own = sorted(ledger.records().values(), key=lambda record: (record.name != SUMMARY, record.name))
        shown = [without_paths(message, settings, *vars(places).values()) for message in messages]
        write_page(
            ledger,
            "group.html",
            group_page(out, own, write_citation(out), rows, shown, command_line("group", settings)),
            "group",
            settings,
        )
    left_out = len(failures.keys() - {"statistics"})
    summarise(messages, len(members) + left_out, left_out)
    return Outcome(messages)


def _prepare(scans: Sequence[StoredScan], out: Path, settings: Settings, failures: dict[str, str]) -> list[Member]:
    """Scans that need no segmenting are not worth a process of their own."""
    ready = all(len(scan.tissues) == len(TISSUES) for scan in scans)
    how = replace(settings, scheduler=None, omp_nthreads=share_out(1, settings, 0)[1]) if ready else settings
    task = partial(prepare_member, out=out, settings=settings)
    return list(_for_each(task, scans, [scan.name for scan in scans], how, SEGMENTATION_MB, failures).values())
