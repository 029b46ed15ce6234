"""The reports' pictures, as JPEG bytes. Slices are shown with the subject's left on the left."""

import io
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.orientations import io_orientation

from bids_qmri.anatomy.typical import PUBLISHED_AT_3T
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.register import nearest_rigid
from bids_qmri.imaging.resample import sample
from bids_qmri.imaging.warp import Warp, transform_points

WIDTH_INCHES, DPI = 10.0, 100
PLANE_PIXELS = 280
LINE_COLOURS = ("#ff6b57", "#4fd8ff", "#ffe14f")
TISSUE_COLOURS = {"GM": "#c8452f", "WM": "#1c7cae"}
# Colour map, window and unit. Lipari and Navia are the consensus maps for relaxometry (Fuderer et al. 2025).
DISPLAY: dict[str, tuple[str, tuple[float, float] | None, str]] = {
    "R1map": ("lipari", (0, 1.6), "1/s"),
    "R2starmap": ("navia", (0, 60), "1/s"),
    "T1map": ("lipari", (0, 3), "s"),
    "T2map": ("navia", (0, 0.2), "s"),
    "PDmap": ("gray", (50, 110), "%"),
    "MTsat": ("gray", (0, 2.5), "%"),
    "MTRmap": ("gray", (0, 60), "%"),
    "TB1map": ("RdBu_r", (60, 140), "% of nominal"),
    "RB1map": ("viridis", (0, 250), "%"),
}
_BRAIN_BOX = np.array([[-82.0, -116, -78], [82, 82, 90]])  # MNI mm
_BRAIN_CUTS = np.array([-12.0, -14, 6])
_drawing = threading.Lock()  # matplotlib's text layout is not thread-safe


@dataclass(frozen=True)
class View:
    """Three planes through a box. `axes` takes display coordinates (right, anterior, superior) to the world."""

    axes: np.ndarray
    box: np.ndarray
    cuts: np.ndarray

    @classmethod
    def of_brain(cls, warp: Warp | None = None) -> "View":
        """Upright like the template, through the basal ganglia."""
        return cls(np.eye(4) if warp is None else nearest_rigid(warp.affine, _BRAIN_CUTS), _BRAIN_BOX, _BRAIN_CUTS)

    @classmethod
    def of_grid(cls, grid: Grid, mask: np.ndarray | None = None) -> "View":
        """Along the voxel axes, through the middle of the mask's box."""
        grid = grid.cropped(bounding_box(mask, 3)) if mask is not None and mask.any() else grid
        axes, half = np.eye(4), np.empty(3)
        for axis, (shown, sign) in enumerate(io_orientation(grid.affine).astype(int)):
            axes[:3, shown] = sign * grid.affine[:3, axis] / grid.voxel_size[axis]
            half[shown] = grid.shape[axis] * grid.voxel_size[axis] / 2 * (grid.shape[axis] > 1)
        axes[:3, 3] = grid.centre
        return cls(axes, np.stack([-half, half]), np.zeros(3))

    def planes(self) -> list[tuple[np.ndarray, str]]:
        """World points (rows, columns, 3) of each plane, with the letters of its left and right edges."""
        extent = self.box[1] - self.box[0]
        planes = []
        for across, up, letters in ((1, 2, "PA"), (0, 2, "LR"), (0, 1, "LR")):
            if extent[across] and extent[up]:
                points = np.tile(
                    self.cuts, (PLANE_PIXELS, max(8, round(PLANE_PIXELS * extent[across] / extent.max())), 1)
                )
                points[..., across] = np.linspace(*self.box[:, across], points.shape[1])
                points[..., up] = self.box[:, up].mean() + np.linspace(-0.5, 0.5, PLANE_PIXELS)[:, None] * extent.max()
                planes.append((transform_points(self.axes, points.astype(np.float32)), letters))
        return planes or [(transform_points(self.axes, np.zeros((2, 2, 3), np.float32)), "LR")]

    def mosaic(self, image: Image, order: Any = 1) -> np.ndarray:
        return np.hstack([sample(image, points, order) for points, _ in self.planes()])


@dataclass(frozen=True)
class Row:
    """One image in three planes. Without a window it is scaled to its own values; without a unit it has no colour bar."""

    title: str
    image: Image
    colours: str = "gray"
    window: tuple[float, float] | None = None
    unit: str | None = None
    outlines: Mapping[str, Image] | None = None  # drawn at one half
    edges_of: Image | None = None  # a flattened image, whose edges are drawn on top


def map_row(suffix: str, image: Image, title: str = "") -> Row:
    """A map in its fixed colours and window. The window doubles if the middle of the image would be saturated."""
    colours, window, unit = DISPLAY.get(suffix, ("gray", None, "arbitrary"))
    middle = image.data[tuple(slice(count // 3, count - count // 3, 2) for count in image.data.shape)]
    typical = np.nanmedian(middle) if np.isfinite(middle).any() else 0
    while window and window[0] == 0 and window[1] < 1.1 * typical:
        window = (0, 2 * window[1])
    return Row(title or suffix, image, colours, window, unit)


@contextmanager
def canvas(height_inches: float, picture: io.BytesIO, background: str = "white") -> Iterator[Any]:
    """A matplotlib figure that is saved into `picture` when the block ends."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with _drawing, rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure((WIDTH_INCHES, height_inches), DPI, facecolor=background)
        yield figure
        FigureCanvasAgg(figure).print_jpg(picture, pil_kwargs={"quality": 82, "subsampling": 0})


def _colour_map(name: str) -> Any:
    from matplotlib import colormaps

    if name in colormaps:
        return colormaps[name].with_extremes(bad="black")
    from cmcrameri import cm

    return getattr(cm, name).with_extremes(bad="black")


def _draw_row(figure: Any, bottom: float, height: float, row: Row, view: View, hidden: np.ndarray) -> None:
    values = np.where(hidden, np.nan, view.mosaic(row.image, 0 if row.unit else 1))
    finite = values[np.isfinite(values)]
    low, high = row.window or (0, max(np.percentile(finite, 98), 1e-30) if len(finite) else 1)
    axes = figure.add_axes((0, bottom, 0.9, height * 0.92))
    shown = axes.imshow(values, _colour_map(row.colours), origin="lower", vmin=low, vmax=high, interpolation="nearest")
    axes.axis("off")
    figure.text(0.01, bottom + height * 0.93, row.title, color="white", weight="bold", size=11)
    for index, ((name, image), colour) in enumerate(zip((row.outlines or {}).items(), LINE_COLOURS, strict=False)):
        axes.contour(np.nan_to_num(view.mosaic(image)), [0.5], colors=colour, linewidths=0.6)
        figure.text(0.9, bottom + height * (0.55 - 0.08 * index), name, color=colour)
    if row.edges_of:
        axes.contour(np.nan_to_num(view.mosaic(row.edges_of)), [0.55], colors=LINE_COLOURS[0], linewidths=0.6)
    left = 0
    for points, letters in view.planes():
        for letter, x in zip(letters, (left + 8, left + points.shape[1] - 9), strict=True):
            axes.text(x, 8, letter, color="white", ha="center", bbox={"color": "black", "pad": 1})
        left += points.shape[1]
    if row.unit:
        bar = figure.colorbar(shown, figure.add_axes((0.905, bottom + 0.1 * height, 0.014, 0.72 * height)))
        bar.set_label(row.unit, color="white")
        bar.ax.tick_params(colors="white")


def slices(rows: Sequence[Row], view: View, head: Image | None = None) -> bytes:
    """Images one above another, each in three planes. They are blacked out where the flattened `head` has no signal."""
    picture, hidden = io.BytesIO(), ~(view.mosaic(head) > SIGNAL_SHARE) if head else np.zeros((), bool)
    with canvas(3.3 * len(rows), picture, "black") as figure:
        for index, row in enumerate(rows):
            _draw_row(figure, 1 - (index + 1) / len(rows), 1 / len(rows), row, view, hidden)
    return picture.getvalue()


def panels(figure: Any, count: int, columns: int = 4) -> list[Any]:
    """Evenly spaced plots with room for their labels."""
    rows = -(-count // columns)
    grid = figure.add_gridspec(
        rows,
        min(columns, count),
        left=0.06,
        right=0.98,
        bottom=0.2 / rows,
        top=1 - 0.13 / rows,
        wspace=0.3,
        hspace=0.55,
    )
    plots = [figure.add_subplot(grid[index]) for index in range(count)]
    for axes in plots:
        axes.spines[["top", "right"]].set_visible(False)
    return plots


def histograms(values: Mapping[str, Mapping[str, np.ndarray]]) -> bytes:
    """Each map's values in grey and white matter, with the published means at 3 T."""
    picture = io.BytesIO()
    with canvas(2.6, picture) as figure:
        for axes, (name, tissues) in zip(panels(figure, len(values), 5), values.items(), strict=True):
            _, window, unit = DISPLAY.get(name, ("", None, "arbitrary"))
            everything = np.concatenate([[0], *(each[::10] for each in tissues.values())])
            low, high = np.percentile(everything, (0.5, 99.5))
            span = (min(low, window[0]), max(high, window[1])) if window else (0, 1.1 * high + 1e-30)
            for tissue, each in tissues.items():
                counts, edges = np.histogram(each, 80, span)
                axes.stairs(
                    counts / max(counts.max(), 1), edges, color=TISSUE_COLOURS[tissue], label=tissue, linewidth=1.4
                )
                if name in PUBLISHED_AT_3T:
                    axes.axvline(
                        PUBLISHED_AT_3T[name][tissue], color=TISSUE_COLOURS[tissue], linestyle="--", linewidth=1
                    )
            axes.set(title=name, xlabel=unit, yticks=[])
        figure.legend(*axes.get_legend_handles_labels(), loc="upper left", frameon=False, handlelength=1, borderpad=0)
    return picture.getvalue()
