"""The group's tables: quality measures with outliers, tissue values, and values per region."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.dataset.records import Ledger
from bids_qmri.files import parse_number, write_table
from bids_qmri.report.pages import TableRow
from bids_qmri.tables import read_table
from bids_qmri.workflows.group.inputs import Member

OUTLIER_SDS, LEAST_FOR_OUTLIERS = 3.5, 5
LEAST_SPREAD = 0.01  # share of the median; smaller differences are never outliers
SIMPLE_MEASURES = {
    "TemplateDice": "template_dice",
    "NormalisedDice": "normalised_dice",
    "BrainCoverage": "brain_coverage",
    "TransmitMedianPercent": "b1_median",
    "PDError": "pd_error",
}


@dataclass(frozen=True)
class Summary:
    """What the records of both levels say about a member."""

    member: Member
    quality: Mapping[str, Any]
    warnings: Sequence[str]

    @property
    def identity(self) -> dict[str, str]:
        return {"participant_id": f"sub-{self.member.scan.entities['sub']}", "scan": self.member.scan.name}


def summarise_member(member: Member, out: Path) -> Summary:
    """Gather the measures and warnings of a member's jobs.

    A combination of runs has the mean of their motion indices.
    """
    records, name = Ledger(out, f"sub-{member.scan.entities['sub']}").records().values(), member.scan.name
    own = sorted(
        (record for record in records if record.name.rpartition("_")[0] == name),
        key=lambda record: record.level == "group",
    )
    quality = {key: value for record in own for key, value in record.quality.items()}
    runs = [record for record in records if any(record.name in each.runs for each in own)]
    if indices := [each for run in runs if (each := run.quality.get("MotionDegradationIndex"))]:
        quality["MotionDegradationIndex"] = {
            key: float(np.mean([each[key] for each in indices if key in each])) for key in indices[0]
        }
    notes = (note for record in (*own, *runs) for note in (*record.warnings, record.error))
    return Summary(member, quality, [note for note in notes if note])


def _measures(summary: Summary) -> dict[str, Any]:
    quality = summary.quality
    cells = {"warnings": len(summary.warnings)} | {
        column: quality[key] for key, column in SIMPLE_MEASURES.items() if key in quality
    }
    if motion := [each["ShiftMM"] for name, each in quality.get("Motion", {}).items() if name in ("T1w", "MTw")]:
        cells["motion_mm"] = max(motion)
    cells |= {f"mdi_{name}": value for name, value in quality.get("MotionDegradationIndex", {}).items()}
    if failed := quality.get("FailedVoxelShare"):
        cells["failed_share"] = max(failed.values())
    cells |= {f"{tissue}_ml": volume for tissue, volume in quality["VolumesML"].items()}
    return cells | {
        f"{name}_{tissue}": value for name, each in quality.get("Medians", {}).items() for tissue, value in each.items()
    }


def _outlying(values: np.ndarray, column: str) -> np.ndarray:
    """Values more than 3.5 robust SDs from the median."""
    if np.isfinite(values).sum() < LEAST_FOR_OUTLIERS or column == "warnings":
        return np.zeros(len(values), bool)
    distance = abs(values - np.nanmedian(values))
    floor = 0.002 if column == "failed_share" else LEAST_SPREAD * abs(np.nanmedian(values))
    return distance > OUTLIER_SDS * max(1.4826 * np.nanmedian(distance), floor)


def quality_rows(summaries: Sequence[Summary], out: Path) -> list[TableRow]:
    cells = [_measures(summary) for summary in summaries]
    columns = dict.fromkeys(column for row in cells for column in row)
    marked = {column: _outlying(np.array([row.get(column) for row in cells], float), column) for column in columns}
    pages = (f"{summary.identity['participant_id']}.html" for summary in summaries)
    return [
        TableRow(
            summary.member.scan.name,
            page if (out / page).exists() else None,
            cells[n],
            [c for c in columns if marked[c][n]],
        )
        for n, (summary, page) in enumerate(zip(summaries, pages, strict=True))
    ]


def region_names(atlas: Path) -> dict[float | None, str]:
    """Names by index, from a table with `index` and `name` columns beside the atlas."""
    table = atlas.with_name(f"{atlas.name.partition('.')[0]}.tsv")
    return (
        {parse_number(row["index"]): row.get("name", "") for row in read_table(table, "index", ["name"])}
        if table.exists()
        else {}
    )


def write_tables(summaries: Sequence[Summary], rows: Sequence[TableRow], atlas: Path | None, folder: Path) -> None:
    """qc.tsv, tissue.tsv and, with an atlas, regions.tsv."""
    marked = (
        each.identity | dict(row.cells) | {"outliers": ",".join(row.outliers)}
        for each, row in zip(summaries, rows, strict=True)
    )
    write_table(marked, folder / "qc.tsv")
    tissue_rows = (
        each.identity
        | {"tissue": tissue, "volume_ml": volume}
        | {name: v.get(tissue) for name, v in each.quality.get("Medians", {}).items()}
        for each in summaries
        for tissue, volume in each.quality["VolumesML"].items()
    )
    write_table(tissue_rows, folder / "tissue.tsv")
    if atlas:
        names = region_names(atlas)
        regions = (
            each.identity | {"index": row["index"], "name": names.get(row["index"])} | row
            for each in summaries
            for row in each.quality["Regions"]
        )
        write_table(regions, folder / "regions.tsv")
