"""Which image the viewer opens on, and the usual colours and window of each kind of map."""

from collections.abc import Sequence

from bids_qmri.dataset.derivatives import UNITS
from bids_qmri.dataset.names import parse_name
from bids_qmri.imaging.image import Image
from bids_qmri.report.figures import DISPLAY, map_row
from bids_qmri.viewer.library import Entry

CLEAREST_FIRST = ("R1map", "MTsat", "MTRmap", "PDmap", "M0map", "T1map", "T2map", "R2starmap")  # in showing anatomy
NOT_THE_QUANTITY = ("error", "snr", "rsquared")  # desc- labels


def first_to_show(entries: Sequence[Entry]) -> Entry:
    """The map that shows the anatomy best, a subject's own before those in template space; else the first image."""

    def rank(entry: Entry) -> tuple[int, int]:
        name = parse_name(entry.name)
        if name is None or name.suffix not in CLEAREST_FIRST or name.entities.get("desc", "mean") != "mean":
            return 2, 0
        return int("sub" not in name.entities or "space" in name.entities), CLEAREST_FIRST.index(name.suffix)

    return min(entries, key=rank)


def usual_display(entry: Entry, image: Image, units: str) -> tuple[str, tuple[float, float] | None]:
    """The colour map and window that the reports give a map of this kind and unit; else grey, without a window."""
    name = parse_name(entry.name)
    kind = name.suffix if name and name.entities.get("desc") not in NOT_THE_QUANTITY else ""
    if kind not in DISPLAY or UNITS[kind] != units:
        return "gray", None
    row = map_row(kind, image.with_data(image.data[..., 0]))
    return row.colours, row.window
