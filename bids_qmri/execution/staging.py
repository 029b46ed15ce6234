"""Running one job so that it either publishes all its outputs or records why not; and the files about a whole run."""

import logging
import shlex
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import tomli_w

from bids_qmri.dataset.derivatives import Writer
from bids_qmri.dataset.names import Entities
from bids_qmri.dataset.records import Ledger, Record, all_records
from bids_qmri.errors import InputError
from bids_qmri.files import write_text
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.report.methods import methods_text
from bids_qmri.settings.app import RUNNING, Settings
from bids_qmri.settings.declare import as_record, options

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What went wrong for whom, and whether anything could start."""

    failures: list[str]
    started: bool = True

    @property
    def exit_status(self) -> int:
        return 2 if not self.started else int(bool(self.failures))


def explain(error: BaseException) -> str:
    """A failure in the user's terms. Only what is neither their input nor their machine is a bug."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Grant more, or run fewer subjects at a time with --mem-mb."
    if isinstance(error, OSError):
        place = f"{Path(error.filename).name}: " if error.filename else ""
        return f"{place}{error.strerror or error}. Check free space and permissions, then run the same command again."
    log.debug("%s", "".join(traceback.format_exception(error)))
    return f"Unexpected {type(error).__name__}: {error}. This is a bug; -v prints the traceback for a report."


def without_paths(text: str, settings: Settings, *folders: Path) -> str:
    """Text that may be published: paths start at the dataset, and files that settings name appear by name."""
    named = [
        path
        for value in vars(settings).values()
        for path in (value if isinstance(value, tuple) else [value])
        if isinstance(path, Path)
    ]
    places = {
        str(each) for path in [*folders, *(path.parent for path in named)] for each in (path.absolute(), path.resolve())
    }
    for place in sorted(places - {"/"}, key=len, reverse=True):
        text = text.replace(f"{place}/", "").replace(place, Path(place).name)
    return text


def publish_job(ledger: Ledger, record: Record, entities: Entities, work: Callable[[Writer, Findings], None]) -> Record:
    """Do the work in a staging folder, then publish its files with `record`, completed by the findings."""
    findings = Findings(record.name)
    findings.warn(*record.warnings)
    with ledger.staging() as staged:
        writer = Writer(staged, entities)
        work(writer, findings)
        with step(f"{record.name}: writing"):
            writer.flush(*(partial(findings.draw, figure) for figure in findings.figures))
        pictures = [(writer.figure(each.draw(), each.name), each.title, each.caption) for each in findings.figures]
        record = replace(
            record,
            topics=[*record.topics, *findings.topics],
            warnings=findings.warnings,
            corrections=[(name, *outcome) for name, outcome in findings.corrections.items()],
            steps=findings.steps,
            quality=findings.quality,
            figures=pictures,
        )
        return ledger.publish(record, staged)


def publish_unless_finished(
    ledger: Ledger, record: Record, entities: Entities, work: Callable[[Writer, Findings], None], *, overwrite: bool
) -> Record:
    """`publish_job`, unless the job has finished with the same fingerprint. Its warnings are then logged again."""
    if overwrite or not (finished := ledger.reusable(record.name, record.fingerprint)):
        return publish_job(ledger, record, entities, work)
    log.info("%s: finished and unchanged, so it is kept", record.name)
    for warning in finished.warnings:
        log.warning("%s: %s", record.name, warning)
    return finished


def command_line(level: str, settings: Settings) -> str:
    """A command with the same effect, without local paths and without the flags that only say how to run."""
    words = ["bids_qmri", "BIDS_DIR", "OUT_DIR", level]
    saved = as_record(settings)
    for setting in options(Settings):
        if setting.group != RUNNING and getattr(settings, setting.name) != setting.default:
            value = saved.get(setting.flag[2:], [])
            values = value if isinstance(value, list) else [value]
            words += [setting.flag, *([] if setting.kind is bool else map(str, values))]
    return shlex.join(words)


def write_page(ledger: Ledger, name: str, page: str, level: str, settings: Settings) -> None:
    """Publish a report, and the settings behind it as a file that `--config` reads."""
    running = {setting.flag[2:] for setting in options(Settings) if setting.group == RUNNING}
    saved = {key: value for key, value in as_record(settings).items() if key not in {*running, "participant-label"}}
    with ledger.staging() as staged:
        write_text(page, staged / name)
        write_text(tomli_w.dumps(saved), staged / ledger.folder.relative_to(ledger.out) / f"{level}.toml")
        ledger.move_out(staged)


def write_citation(out: Path) -> Sequence[Record]:
    """Describe everything in the output folder in logs/CITATION.md and .bib. Returns the records described."""
    with Ledger(out, "").locked() as ledger, ledger.staging() as staged:
        records = [record for record in all_records(out) if record.complete]
        methods = methods_text(records)
        write_text(methods.markdown(), staged / "logs/CITATION.md")
        write_text(methods.bibtex, staged / "logs/CITATION.bib")
        ledger.move_out(staged)
    return records


def summarise(failures: Iterable[str], subjects: int, failed_subjects: int) -> None:
    """Log how a run ended."""
    for failure in failures:
        log.error("%s", failure)
    failed = f", {failed_subjects} failed" if failed_subjects else ""
    log.info("%d of %d subject(s) finished%s.", subjects - failed_subjects, subjects, failed)
