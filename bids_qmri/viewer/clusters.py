"""Tables of peaks, and the images in which a row of the group level's cluster table is best seen."""

from pathlib import Path
from typing import Any

from bids_qmri.errors import InputError
from bids_qmri.tables import cell_numbers, is_missing, read_table
from bids_qmri.viewer.library import Library

TABLE_ENDING = "_clusters.tsv"
DESCRIBING = ("cluster", "map", "tissue", "region", "name", "label", "voxels", "peak_statistic", "peak_p_fwe")
MOST_ROWS = 2000


def _images(library: Library, table: Path, row: dict[str, str]) -> dict[str, str | None]:
    """The ids of the group's mean map, and of the test's statistic and p, as far as the viewer was given them."""
    test, name = table.name.removesuffix(TABLE_ENDING), row.get("map")
    given = library.given_files()
    stem = f"{test}_{row.get('tissue')}_{name}"
    derivative = table.parent.parent.parent
    means = (
        key
        for path, key in given.items()
        if path.name.endswith(f"_desc-mean_{name}.nii.gz") and path.parent.parent.parent == derivative
    )
    return {
        "mean": next(means, None),
        "statistic": given.get(table.parent / f"{stem}_t.nii.gz"),
        "logp": given.get(table.parent / f"{stem}_logp.nii.gz"),
    }


def read_peaks(library: Library, file: str) -> dict[str, Any]:
    """The first rows of a table with the columns x, y and z in world mm, and how many it has."""
    path = library.text_path(file)
    rows = read_table(path, "x", ("y", "z", *DESCRIBING))
    if rows and not {"y", "z"} <= rows[0].keys():
        raise InputError(f"{path.name} needs the columns x, y and z, in millimetres. Add them.")
    numbers = cell_numbers([row[axis] for row in rows for axis in "xyz"])
    peaks = []
    for n, row in enumerate(rows[:MOST_ROWS]):
        point = numbers[3 * n : 3 * n + 3]
        if None in point:
            raise InputError(f"{path.name}: row {n + 1} needs a number for each of x, y and z. Correct it there.")
        cells = {key: row[key] for key in DESCRIBING if not is_missing(row.get(key, ""))}
        peaks.append({"point": point, "cells": cells, **_images(library, path, row)})
    return {"peaks": peaks, "count": len(rows)}
