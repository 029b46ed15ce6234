"""The group report's plots."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from bids_qmri.report.pages import TableRow
from bids_qmri.report.plots import TISSUE_COLOURS, canvas, panels
from bids_qmri.stats.quiqi import Diagnostic

COLUMNS = 5


def distributions(rows: Sequence[TableRow]) -> bytes:
    """One dot per scan for each measure, with outliers named."""
    columns = list(dict.fromkeys(column for row in rows for column in row.cells))
    picture, places = io.BytesIO(), np.linspace(0, 1, len(rows) + 2)[1:-1]
    with canvas(1.7 * -(-len(columns) // COLUMNS), picture) as figure:
        for axes, column in zip(panels(figure, len(columns), COLUMNS), columns, strict=True):
            values = np.array([row.cells.get(column) for row in rows], float)
            colours = [TISSUE_COLOURS["GM" if column in row.outliers else "WM"] for row in rows]
            axes.scatter(places, values, 14, colours)
            for row, place, value in zip(rows, places, values, strict=True):
                if column in row.outliers:
                    axes.annotate(
                        row.name, (place, value), (3, 0), textcoords="offset points", size=7, color=TISSUE_COLOURS["GM"]
                    )
            axes.set(title=column, xticks=[], xlim=(0, 1))
            axes.tick_params(labelsize=7)
            axes.yaxis.get_major_formatter().set_useOffset(False)
    return picture.getvalue()


def quiqi_diagnostics(diagnostics: Mapping[str, tuple[Diagnostic, Diagnostic]]) -> bytes:
    """Residual variance against its fit to the motion indices, before and after weighting."""
    picture = io.BytesIO()
    with canvas(2.6 * -(-len(diagnostics) // 4), picture) as figure:
        for axes, (name, pair) in zip(panels(figure, len(diagnostics)), diagnostics.items(), strict=True):
            for each, label, colour in zip(pair, ("unweighted", "weighted"), TISSUE_COLOURS.values(), strict=True):
                scale = each.observed.mean()
                axes.scatter(
                    each.observed / scale, each.fitted / scale, 12, colour, label=f"{label}, R² {each.r_squared:.2f}"
                )
            axes.set(title=name, xlabel="observed", ylabel="fitted")
            axes.legend(fontsize=7)
    return picture.getvalue()
