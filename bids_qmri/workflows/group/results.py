"""What the report and the methods text say of one test."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bids_qmri.anatomy.template import Template
from bids_qmri.arrays import FloatArray
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.quality.findings import Figure, Findings
from bids_qmri.report import group_figures
from bids_qmri.report.pages import add_table
from bids_qmri.settings.app import Settings
from bids_qmri.stats.design import Design
from bids_qmri.stats.quiqi import Diagnostic
from bids_qmri.workflows.group.steps import GroupStep

ALPHA = 0.05
MOST_PICTURES = 4
MOST_ROWS = 25  # of a table in the report; its file has all


@dataclass(frozen=True, eq=False)
class MapResult:
    """The test of one map in one tissue. The peak is the voxel with the smallest p, significant or not."""

    name: str
    tissue: str
    unit: str
    clusters: list[dict[str, Any]]
    least_p: float
    peak_statistic: float
    peak_mm: FloatArray
    values_at_peak: FloatArray  # of each scan of the design
    effect_file: Path
    logp_file: Path

    @property
    def title(self) -> str:
        return f"{self.name} in {self.tissue}"


def inference(design: Design) -> str:
    """How the p values are found."""
    if design.repeated:
        return "sandwich variance over subjects; wild bootstrap of whole subjects"
    if design.variance_groups:
        return "a variance for each group; wild bootstrap"
    return "one variance for all; permutation of residuals"


def level_sizes(design: Design) -> list[tuple[str, str]]:
    """Each variable's labels with their numbers of subjects, or its range."""
    lines = []
    for name, variable in design.variables.items():
        if variable.numbers is None or variable.groups:
            sizes = design.sizes(variable.groups)
            lines.append((name, ", ".join(f"{level} ({sizes[level]})" for level in variable.levels or sorted(sizes))))
        else:
            numbers = variable.numbers
            lines.append((name, f"{numbers.min():g} to {numbers.max():g}, centred on {numbers.mean():.4g}"))
    return lines


def note_methods(design: Design, resamples: int, regions: bool, settings: Settings, findings: Findings) -> None:
    step = GroupStep.UNEQUAL_VARIANCES if design.variance_groups else GroupStep.PERMUTATION
    findings.ran(
        GroupStep.REPEATED_VISITS if design.repeated else step,
        model=str(settings.model),
        test=str(settings.test),
        subjects=design.subject_count,
        scans=len(design.rows),
        permutations=resamples,
    )
    further = {
        GroupStep.WITHIN_SUBJECTS: design.within_subjects,
        GroupStep.TFCE: settings.tfce,
        GroupStep.REGIONS: regions,
    }
    for each in filter(further.get, further):
        findings.ran(each, test=str(settings.test))
    if settings.quiqi:
        findings.ran(GroupStep.QUIQI, powers=", ".join(map(str, settings.quiqi_powers)))


def show_design(design: Design, resamples: int, settings: Settings, findings: Findings) -> None:
    """The model, its levels and who is left out."""
    scans = f" with {len(design.rows)} scans" if design.repeated else ""
    enhanced = " of the TFCE score" if settings.tfce else ""
    findings.topics += [
        ("model", f"{settings.model}, on {design.subject_count} subjects{scans}"),
        ("test", f"{settings.test}. {design.meaning}"),
        ("inference", f"{inference(design)}; {resamples} resamples{enhanced}"),
        *level_sizes(design),
        ("left out", f"{len(design.left_out)}, listed below" if design.left_out else "nobody"),
    ]
    left_out = [{"scan": scan, "reason": reason} for scan, reason in design.left_out.items()]
    add_table(findings, "Left out", "These do not enter this test.", "left_out", left_out)
    caption = "One row per scan. Quantities are centred, and labels are coded to sum to zero."
    draw = partial(group_figures.design_matrix, design)
    findings.figures.append(Figure(f"{design.label}design", "Design matrix", caption, draw))


def _effect_picture(result: MapResult, template: Template) -> bytes:
    logp = read_volume(result.logp_file)
    return group_figures.effect_over_template(
        effect=read_volume(result.effect_file),
        significant=logp.with_data(logp.data > -math.log10(ALPHA) + 1e-6),
        anatomy=template.t1w.with_data(template.t1w.data * template.brain.data),
        cuts_mm=result.peak_mm,
    )


def _first_rows(rows: Sequence[Mapping[str, Any]], p_column: str, statistic: str, file: str) -> tuple[list[Any], str]:
    """The strongest rows, and a sentence on where the rest are."""
    ranked = sorted(rows, key=lambda row: (row[p_column], -abs(row[statistic])))
    shown = f"The strongest {MOST_ROWS} of {len(rows)} are shown. " if len(rows) > MOST_ROWS else ""
    return ranked[:MOST_ROWS], f"{shown}The whole table is group/stats/{file}."


def show_results(
    design: Design,
    maps: Sequence[MapResult],
    regions: Sequence[Mapping[str, Any]],
    template: Template,
    findings: Findings,
) -> None:
    """Tables of the maps, clusters and regions, and pictures of the maps with findings, or else of the nearest."""
    overview = [
        {"map": each.name, "tissue": each.tissue, "clusters": len(each.clusters), "smallest_p_fwe": each.least_p}
        for each in maps
    ]
    caption = f"Clusters at a corrected p < {ALPHA:g}. The correction holds within each row, not across the rows."
    add_table(findings, "Overview", caption, "overview", overview)
    clusters = [{key: row[key] for key in row if "shares" not in key} for each in maps for row in each.clusters]
    rows, caption = _first_rows(clusters, "peak_p_fwe", "peak_statistic", f"{design.label}_clusters.tsv")
    add_table(findings, "Clusters", caption, "clusters", rows)
    tested = [row for row in regions if math.isfinite(row["p_fwe"])]
    rows, caption = _first_rows(tested, "p_fwe", "statistic", f"{design.label}_regions.tsv")
    add_table(findings, "Regions", caption, "region_tests", rows)
    ranked = sorted(maps, key=lambda each: (each.least_p, -abs(each.peak_statistic)))
    for each in [each for each in ranked if each.clusters][:MOST_PICTURES] or ranked[:1]:
        name = f"{design.label}{each.tissue}{each.name}"
        place = f"({', '.join(f'{mm:.0f}' for mm in each.peak_mm)}) mm"
        outlined = f"Outlines enclose a corrected p < {ALPHA:g}." if each.clusters else "No voxel is significant."
        caption = f"The effect ({each.unit}) over the template, through the strongest peak at {place}. {outlined}"
        findings.figures.append(Figure(name, each.title, caption, partial(_effect_picture, each, template)))
        caption = (
            "Each scan's smoothed value, not adjusted for covariates. A peak is chosen, so it overstates the effect."
        )
        draw = partial(group_figures.values_at_peak, design, each.values_at_peak, f"{each.name} ({each.unit})")
        findings.figures.append(Figure(f"{name}peak", f"{each.title} at the peak", caption, draw))


def show_quiqi(design: Design, diagnostics: Mapping[str, tuple[Diagnostic, Diagnostic]], findings: Findings) -> None:
    if diagnostics:
        caption = "How far motion explains each subject's residual variance. After weighting, R² should be near chance."
        draw = partial(group_figures.quiqi_diagnostics, diagnostics)
        findings.figures.append(Figure(f"{design.label}quiqi", "QUIQI diagnostic", caption, draw))
