"""Atlases on the output grid, and each tissue's values in their regions."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bids_qmri.dataset.records import file_digest
from bids_qmri.errors import InputError
from bids_qmri.files import beside
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.imaging.resample import resample
from bids_qmri.settings.app import Settings
from bids_qmri.tables import cell_numbers, is_missing, read_table

log = logging.getLogger(__name__)
MOST_REGIONS = 20_000
WHOLE_WITHIN = 0.01  # how far a stored label may lie from a whole number
NAME_HEADINGS = ("name", "label", "region", "label_name", "region_name", "abbreviation")  # the first one found counts


@dataclass(frozen=True, eq=False)
class Atlas:
    """Labels on the output grid, with 0 outside every region. `digest` is that of the image's file."""

    name: str
    labels: NDArray[np.int16]
    names: Mapping[float | None, str]
    digest: str

    def region(self, index: int) -> str:
        """A region's name, or its number if it has none."""
        return self.names.get(index) or str(index)


def atlas_name(path: Path) -> str:
    return beside(path, "").name


def read_atlas(path: Path, grid: Grid) -> NDArray[np.intp]:
    """An atlas's labels on the output grid."""
    labels = np.nan_to_num(resample(read_volume(path), grid, order=0, fill=0).data)
    if abs(labels - np.rint(labels)).max() > WHOLE_WITHIN or labels.min() < 0 or not 0 < labels.max() <= MOST_REGIONS:
        raise InputError(
            f"--atlas {path} must hold whole numbers from 0 to {MOST_REGIONS} within the template's brain. Give a "
            "label image in template space."
        )
    return np.rint(labels).astype(np.intp)


def region_names(atlas: Path) -> dict[float | None, str]:
    """Names by index, from a table with `index` and `name` columns beside the atlas."""
    table = beside(atlas, ".tsv")
    if not table.exists():
        return {}
    rows = read_table(table, "index", NAME_HEADINGS)
    heading = next((name for name in NAME_HEADINGS if rows and name in rows[0]), None)
    if heading is None:
        raise InputError(f"{table} has no column name, or no rows. Give each index its name, or remove the file.")
    names: dict[float | None, str] = {}
    for row, index in zip(rows, cell_numbers([row["index"] for row in rows]), strict=True):
        name = "" if is_missing(row[heading]) else row[heading]
        if index is None or index != int(index):
            log.warning("%s: the row with the index %.30r is passed over, as that is no label.", table, row["index"])
        elif names.setdefault(index, name) != name:
            raise InputError(f"{table} names the index {index:g} twice, differently. Keep one row for it.")
    return names


def load_atlases(settings: Settings, grid: Grid) -> tuple[Atlas, ...]:
    """Every atlas of this analysis. The first one names the clusters."""
    atlases = []
    for path in [settings.atlas] if settings.atlas else []:
        labels = read_atlas(path, grid).astype(np.int16)
        names = region_names(path)
        if names and (unnamed := [str(index) for index in np.unique(labels) if index and not names.get(index)]):
            log.warning("The table beside %s has no name for the label(s) %.80s.", path, ", ".join(unnamed))
        atlases.append(Atlas(atlas_name(path), labels, names, file_digest(path)))
    return tuple(atlases)


def region_rows(atlas: Atlas, maps: Mapping[str, Image], weights: Mapping[str, Image]) -> list[dict[str, Any]]:
    """The volume of each tissue of `weights` in each region, and the tissue-weighted mean of each map."""
    inside = np.flatnonzero(atlas.labels)
    labels = atlas.labels.ravel()[inside].astype(np.intp)
    rows = []
    for tissue, image in weights.items():
        weight = image.data.ravel()[inside]
        columns = {"volume_ml": np.bincount(labels, weight) * image.grid.voxel_volume / 1000}
        for name, each in maps.items():
            values = each.data.ravel()[inside]
            total = np.bincount(labels, weight * np.nan_to_num(values))
            with np.errstate(invalid="ignore"):
                columns[name] = total / np.bincount(labels, weight * np.isfinite(values))
        for index in np.flatnonzero(np.bincount(labels)):
            found = {key: float(column[index]) for key, column in columns.items()}
            rows.append({"index": int(index), "tissue": tissue, **found, "atlas": atlas.name})
    return rows
