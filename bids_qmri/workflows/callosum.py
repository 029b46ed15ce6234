"""The corpus callosum from images to files: for one scan, for one white matter file, and for a group."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from bids_qmri import __version__
from bids_qmri.anatomy.callosum.affine import read_affine
from bids_qmri.anatomy.callosum.measure import Callosum, measure_callosum
from bids_qmri.anatomy.template import DEFAULT_SPACE
from bids_qmri.errors import InputError
from bids_qmri.files import atomic_path, parse_number, read_json, write_json, write_table
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.nifti import read_volume, write_image
from bids_qmri.report.callosum import callosum_figure, profiles_figure
from bids_qmri.report.columns import describe_columns, write_described_table
from bids_qmri.settings.callosum import CallosumSettings
from bids_qmri.settings.declare import as_record
from bids_qmri.tables import read_table

TABLES = {"profile": ("spacing", "point"), "partitions": ("scheme", "index", "name")}
METHOD = "Midsagittal section of the white matter fractions after an affine transform to MNI space, following C8"
# Interpolation may lift fractions above 1: a tenth of the voxels above the first value, and none above the second.
LARGEST_FRACTION, LARGEST_OVERSHOOT = 1.05, 1.5


@dataclass(frozen=True)
class CallosumResult:
    """The measures, a sentence for each QC flag, and the figure for the report."""

    callosum: Callosum
    warnings: list[str]
    figure_png: bytes | None


def _write_images(callosum: Callosum, folder: Path, start: str, space: str) -> None:
    """The first scheme's labels are `desc-callosum`; the others add their names. Those of an earlier run go."""
    for stale in folder.glob(f"{start}desc-callosum*seg.*"):
        stale.unlink()
    if not callosum.slices:
        return
    common = {"EstimationAlgorithm": METHOD, "Units": "arbitrary"}
    for n, (name, scheme) in enumerate(callosum.schemes.items()):
        stem = f"{start}desc-callosum{name if n else ''}_dseg"
        write_image(callosum.labels(name), folder / f"{stem}.nii.gz", space=space)
        described = {"Description": f"{name} partitions of the corpus callosum"}
        write_json(described | common | describe_columns("labels", ("index", "name")), folder / f"{stem}.json")
        write_table(({"index": i, "name": part} for i, part in enumerate(scheme.names, 1)), folder / f"{stem}.tsv")
    stem = f"{start}desc-callosum_probseg"
    write_image(callosum.weights(), folder / f"{stem}.nii.gz", space=space)
    write_json({"Description": "Fraction counted as corpus callosum"} | common, folder / f"{stem}.json")


def _write(
    callosum: Callosum, settings: CallosumSettings, folder: Path, prefix: str, space: str, **notes: object
) -> CallosumResult:
    for table, rows in (("profile", callosum.profile), ("partitions", callosum.partitions)):
        write_described_table(rows, folder / f"{prefix}callosum_{table}.tsv", "callosum", TABLES[table])
    _write_images(callosum, folder, f"{prefix}space-{space}_" if prefix else "", space)
    own = CallosumSettings(**{each.name: getattr(settings, each.name) for each in fields(CallosumSettings)})
    warnings = callosum.warnings
    record = {"flags": callosum.flags, "warnings": warnings, **notes, "method": METHOD, "version": __version__}
    write_json(callosum.summary | record | {"settings": as_record(own)}, folder / f"{prefix}callosum.json")
    return CallosumResult(callosum, warnings, callosum_figure(callosum))


def run_callosum(
    white_matter: Image,
    to_template: np.ndarray,
    maps: Mapping[str, Image],
    settings: CallosumSettings,
    folder: Path,
    prefix: str,
    csf: Image | None = None,
    space: str = DEFAULT_SPACE,
) -> CallosumResult:
    """Measure and write the callosum of native images. `to_template` is the affine from native to MNI RAS mm.

    A callosum that is absent or broken is flagged, and raises nothing.
    """
    placed = {name: image.moved(to_template) for name, image in maps.items()}
    fluid = csf.moved(to_template) if csf else None
    callosum = measure_callosum(white_matter.moved(to_template), settings, to_template, placed, fluid)
    return _write(callosum, settings, folder, prefix, space, sampled=list(maps), affine_given=True)


def _read_fractions(path: Path) -> Image:
    """White matter fractions. A tracing may be filled with any one value."""
    image = read_volume(path)
    data = np.nan_to_num(image.data, posinf=0, neginf=0)
    if data.max() > 1 and ((data == 0) | (data == data.max())).all():
        data /= data.max()
    if data.max() > LARGEST_OVERSHOOT or np.count_nonzero(data > LARGEST_FRACTION) > 0.1 * np.count_nonzero(data > 0.5):
        raise InputError(f"{path} reaches {data.max():g}, but must hold white matter fractions. Scale it to 0 to 1.")
    return image.with_data(data)


def _map_names(paths: Sequence[Path]) -> list[str]:
    """Column names: the BIDS suffixes if they differ, or else the whole file names."""
    stems = [re.sub(r"(\.(nii|img|hdr|mgz))?(\.gz)?$", "", path.name) for path in paths]
    for names in ([stem.rpartition("_")[2] if stem.startswith("sub-") else stem for stem in stems], stems):
        if len(set(names)) == len(names) and not {*names} & {"spacing", "point", "y_mni", "z_mni"}:
            return names
    raise InputError("--sample names its columns after the files, and two names clash. Rename one of the files.")


def measure_file(
    white_matter: Path,
    folder: Path,
    settings: CallosumSettings,
    affine: Path | None = None,
    sample: Sequence[Path] = (),
) -> CallosumResult:
    """Measure a white matter image in MNI space, sample images of that space, and write the results with the figure."""
    to_template = read_affine(affine) if affine else None
    maps = {name: read_volume(path) for name, path in zip(_map_names(sample), sample, strict=True)}
    own = [path for path in (white_matter, *sample) if path.name.startswith("desc-callosum")]
    if clash := [path for path in own if path.parent.resolve() == folder.resolve()]:
        raise InputError(f"{clash[0]} would be overwritten. Choose another output folder.")
    callosum = measure_callosum(_read_fractions(white_matter), settings, to_template, maps)
    result = _write(
        callosum, settings, folder, prefix="", space=DEFAULT_SPACE, sampled=list(maps), affine_given=affine is not None
    )
    with atomic_path(folder / "callosum.png") as partial:
        partial.write_bytes(result.figure_png or b"")
    return result


def gather_callosum(summaries: Mapping[str, Path], group_folder: Path) -> bytes | None:
    """Join the scans' results, given by their `*callosum.json`, into three tables. Returns a PNG of the profiles."""
    if not summaries:
        return None
    totals = []
    tables: dict[str, list[dict[str, str]]] = {table: [] for table in TABLES}
    profiles: dict[str, dict[str, list[float]]] = {}
    for scan, path in summaries.items():
        summary = read_json(path)
        who = {"participant_id": scan.partition("_")[0], "scan": scan}
        measures = {key: value for key, value in summary.items() if value is None or type(value) in (int, float)}
        totals.append(who | measures | {"flags": ",".join(summary.get("flags", []))})
        own = {name: read_table(path.with_name(f"{path.stem}_{name}.tsv"), keys[0]) for name, keys in TABLES.items()}
        for name, rows in own.items():
            tables[name] += [who | row for row in rows]
        if even := [row for row in own["profile"] if row["spacing"] == "distance"]:
            columns = {"thickness (mm)": "thickness_median_mm"} | {name: name for name in summary.get("sampled", [])}
            for title, column in columns.items():
                values = [parse_number(row.get(column)) for row in even]
                profiles.setdefault(title, {})[scan] = np.array(values, float).tolist()
    write_described_table(totals, group_folder / "callosum.tsv", "callosum")
    for name, rows in tables.items():
        leading = ("participant_id", "scan", *TABLES[name])
        write_described_table(rows, group_folder / f"callosum_{name}.tsv", "callosum", leading)
    return profiles_figure(profiles) if profiles else None
