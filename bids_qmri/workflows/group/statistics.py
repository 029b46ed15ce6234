"""Voxel-wise statistics of participants.tsv within the group's GM and WM masks."""

import math
import tempfile
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_qmri.dataset.derivatives import UNITS, Writer
from bids_qmri.dataset.stored import StoredScan
from bids_qmri.errors import InputError
from bids_qmri.files import read_table, write_json, write_table
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume, write_image
from bids_qmri.parallel import map_threads
from bids_qmri.progress import step
from bids_qmri.quality.findings import Figure, Findings
from bids_qmri.report import figures
from bids_qmri.report.group_figures import quiqi_diagnostics
from bids_qmri.settings.app import Settings
from bids_qmri.stats.clusters import CLUSTER_COLUMNS, cluster_rows
from bids_qmri.stats.design import Design, build_design
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_diagnostic, quiqi_weights
from bids_qmri.workflows.group.subject import SMOOTHED_TISSUES, Space
from bids_qmri.workflows.group.tables import Summary

ALPHA = 0.05
MOST_PICTURES = 4


def design_for(scans: Sequence[StoredScan], raw: Path, settings: Settings) -> Design:
    """The design, whose `rows` index `scans`. A subject whom participants.tsv lacks is left out, with a note."""
    table, labels = raw / "participants.tsv", [scan.entities["sub"] for scan in scans]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        names = ", ".join(scan.name for scan in scans if scan.entities["sub"] == repeated[0])
        raise InputError(
            f"--model takes one scan per subject, since repeated scans are not independent, but there are {names}. "
            "Choose with --session-label or --bids-filter-file."
        )
    if not table.exists():
        raise InputError(f"--model needs {table}. Add it, with participant_id and the model's columns.")
    rows: dict[str, dict[str, str]] = {}
    for row in read_table(table, "participant_id"):
        if rows.setdefault(label := row["participant_id"].removeprefix("sub-"), row) != row:
            raise InputError(f"{table} has sub-{label} twice, with different values. Keep one row per subject.")
    if not rows.keys() & labels:
        raise InputError(f"{table}: no participant_id matches a subject such as sub-{labels[0]}. Correct that column.")
    ordered = [rows.get(label, {}) | {"participant_id": f"sub-{label}"} for label in labels]
    return build_design(ordered, str(settings.model), str(settings.test), table.name)


def _motion_indices(summaries: Sequence[Summary], contrasts: Sequence[str]) -> np.ndarray:
    for summary in summaries:
        if not all(summary.quality.get("MotionDegradationIndex", {}).get(name) for name in contrasts):
            raise InputError(
                f"--quiqi needs the motion index of {' and '.join(contrasts)}, which {summary.member.scan.name} lacks. "
                "It comes from multi-echo data at the participant level, without --maps-only."
            )
    return np.array([[summary.quality["MotionDegradationIndex"][name] for name in contrasts] for summary in summaries])


def _read_masked(paths: Sequence[Path], mask: np.ndarray, file: Any) -> np.ndarray:
    """Subjects by voxels, in a scratch file."""
    data, where = np.memmap(file, np.float32, "w+", shape=(len(paths), int(mask.sum()))), np.flatnonzero(mask)
    map_threads(lambda row: data.__setitem__(row, read_volume(paths[row]).data.ravel()[where]), range(len(paths)))
    return data


def _cluster_figure(title: str, t: Image, logp: Image, peak: dict[str, float]) -> bytes:
    passed = logp.with_data((logp.data > -math.log10(ALPHA)).astype(np.float32))
    view, limit = figures.View.of_brain(), float(np.nanmax(abs(t.data)))
    view = figures.View(view.axes, view.box, np.array([peak[axis] for axis in "xyz"], float))
    return figures.slices([figures.Row(title, t, "RdBu_r", (-limit, limit), "statistic", {"p < 0.05": passed})], view)


def run_statistics(
    design: Design,
    summaries: Sequence[Summary],
    space: Space,
    out: Path,
    settings: Settings,
    writer: Writer,
    findings: Findings,
) -> None:
    """Test every map that all the design's subjects have, in each tissue."""
    used = [summaries[index] for index in design.rows]
    everyone = [set(each.member.scan.maps) for each in used]
    names = [name for name in used[0].member.scan.maps if all(name in maps for maps in everyone)]
    if not names:
        raise InputError("--model: there is no map that every subject has. Select subjects with --participant-label.")
    findings.warn(
        *design.notes,
        *(f"{name} was not tested, since some subjects lack it." for name in sorted(set().union(*everyone) - {*names})),
    )
    indices = _motion_indices(used, settings.quiqi_contrasts) if settings.quiqi else None
    folder, clusters, diagnostics, weight_rows = writer.root / "group/stats", [], {}, []
    for tissue in SMOOTHED_TISSUES:
        mask = read_volume(Writer(out, {"tpl": space.template.name}).path("mask", label=tissue, desc="group")).data > 0
        if not mask.any():
            raise InputError(f"The group's {tissue} mask is empty. Check --bounding-box and --mask-threshold.")
        for name in names:
            paths = [space.path(out, each.member, name, desc=f"{tissue}smooth") for each in used]
            with step(f"Testing {design.label} on {name} in {tissue}"), tempfile.TemporaryFile() as file:
                data, weights = _read_masked(paths, mask, file), None
                if indices is not None:
                    weights = quiqi_weights(data, design, indices, settings.quiqi_powers)
                    before, after = (quiqi_diagnostic(data, design, indices, each) for each in (None, weights))
                    diagnostics[f"{name} in {tissue}"] = before, after
                    for n, each in enumerate(used):
                        fit = {
                            "weight": weights[n],
                            "residual_variance": after.observed[n],
                            "fitted_variance": after.fitted[n],
                        }
                        weight_rows.append(
                            each.identity
                            | {"tissue": tissue, "map": name}
                            | fit
                            | {"r_squared": after.r_squared, "unweighted_r_squared": before.r_squared}
                        )
                result = permutation_test(data, design, weights, settings.permutations, settings.random_seed)
            sidecar: dict[str, Any] = {
                "Model": settings.model,
                "Test": settings.test,
                "Description": design.meaning,
                "Statistic": design.statistic,
                "Permutations": settings.permutations,
                "Weighted": settings.quiqi,
                "Sources": [f"bids::{path.relative_to(out)}" for path in paths],
            }
            images = {}
            for kind, values in result._asdict().items():
                images[kind] = Image(np.full(mask.shape, np.nan, np.float32), space.grid.affine)
                images[kind].data[mask] = values
                unit = {
                    "effect": UNITS.get(name, "arbitrary"),
                    "t": design.statistic,
                    "logp": "-log10 of the family-wise corrected p",
                }[kind]
                write_image(images[kind], folder / f"{design.label}_{tissue}_{name}_{kind}.nii.gz")
                write_json(sidecar | {"Units": unit}, folder / f"{design.label}_{tissue}_{name}_{kind}.json")
            found = cluster_rows(images["effect"], images["t"], images["logp"], ALPHA)
            clusters += [{"tissue": tissue, "map": name} | row for row in found]
            least_p = 10 ** -np.nan_to_num(result.logp).max()
            findings.topics.append(
                (f"{name} in {tissue}", f"{len(found)} cluster(s) at p < {ALPHA:g}; smallest corrected p {least_p:.2g}")
            )
            if found and len(findings.figures) < MOST_PICTURES:
                draw = partial(_cluster_figure, f"{name} in {tissue}", images["t"], images["logp"], found[0])
                findings.figures.append(
                    Figure(f"{design.label}{tissue}{name}", f"{name} in {tissue}", "Through the strongest peak.", draw)
                )
    write_table(clusters, folder / f"{design.label}_clusters.tsv", ("tissue", "map", *CLUSTER_COLUMNS))
    findings.topics[:0] = [
        ("model", f"{settings.model}, on {len(used)} subjects"),
        ("test", f"{settings.test}. {design.meaning}"),
    ]
    findings.steps["statistics"] = {
        "model": settings.model,
        "test": settings.test,
        "subjects": len(used),
        "permutations": settings.permutations,
    }
    if diagnostics:
        write_table(weight_rows, folder / f"{design.label}_quiqi.tsv")
        findings.steps["quiqi"] = {"powers": ", ".join(map(str, settings.quiqi_powers))}
        caption = "How far motion explains each subject's residual variance. After weighting, R² should be near chance."
        findings.figures.append(
            Figure(f"{design.label}quiqi", "QUIQI diagnostic", caption, partial(quiqi_diagnostics, diagnostics))
        )
