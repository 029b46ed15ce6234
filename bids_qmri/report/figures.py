"""The reports' slices, as JPEG bytes. They are shown with the subject's left on the left."""

import functools
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import PIL.Image
from nibabel.orientations import io_orientation
from PIL import ImageDraw, ImageFont

from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.register import nearest_rigid
from bids_qmri.imaging.resample import sample
from bids_qmri.imaging.warp import Warp, transform_points

WIDTH, PLANE_PIXELS, TITLE_PIXELS, BAR_LEFT = 1000, 300, 24, 915
JPEG: dict[str, Any] = {"quality": 84, "subsampling": 0}
LINE_COLOURS = ((255, 107, 87), (79, 216, 255), (255, 225, 79))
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

    @functools.cached_property
    def planes(self) -> list[tuple[np.ndarray, str]]:
        """World points (rows, columns, 3) of each plane, with the letters of its left and right edges."""
        extent = self.box[1] - self.box[0]
        planes = []
        for across, up, letters in ((1, 2, "PA"), (0, 2, "LR"), (0, 1, "LR")):
            if extent[across] and extent[up]:
                points = np.tile(
                    self.cuts, (PLANE_PIXELS, max(8, round(PLANE_PIXELS * extent[across] / extent.max())), 1)
                )
                points[..., across] = np.linspace(self.box[0, across], self.box[1, across], points.shape[1])
                points[..., up] = self.box[:, up].mean() + np.linspace(-0.5, 0.5, PLANE_PIXELS)[:, None] * extent.max()
                planes.append((transform_points(self.axes, points.astype(np.float32)), letters))
        return planes or [(transform_points(self.axes, np.zeros((2, 2, 3), np.float32)), "LR")]

    def mosaic(self, image: Image, order: Any = 1) -> np.ndarray:
        return np.hstack([sample(image, points, order) for points, _ in self.planes])


@dataclass(frozen=True)
class Row:
    """One image in three planes.

    Without a window it is scaled to its own values; without a unit it has no colour bar.
    """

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


@functools.cache
def _colour_table(name: str) -> np.ndarray:
    """256 RGB bytes. Crameri's tables are read as files, since importing his package loads all of them, and pyplot."""
    if name in matplotlib.colormaps:
        return matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3]
    table = distribution("cmcrameri").locate_file(f"cmcrameri/cmaps/{name}.txt")
    return np.rint(255 * np.loadtxt(str(table))).astype(np.uint8)


def _edge(inside: np.ndarray) -> np.ndarray:
    edge = np.zeros_like(inside)
    edge[1:] |= inside[1:] != inside[:-1]
    edge[:, 1:] |= inside[:, 1:] != inside[:, :-1]
    return edge


def _draw_row(row: Row, view: View, hidden: np.ndarray) -> PIL.Image.Image:
    values = np.where(hidden, np.nan, view.mosaic(row.image, 0 if row.unit else 1))
    known, table = np.isfinite(values), _colour_table(row.colours)
    low, high = row.window or (0, max(np.percentile(values[known], 98), 1e-30) if known.any() else 1)
    pixels = (
        table[np.clip(np.nan_to_num((values - low) / ((high - low) or 1)) * 255, 0, 255).astype(np.uint8)]
        * known[..., None]
    )
    lines = [(name, view.mosaic(image) > 0.5) for name, image in (row.outlines or {}).items()]
    lines += [("", view.mosaic(row.edges_of) > 0.55)] if row.edges_of else []
    for (_, inside), colour in zip(lines, LINE_COLOURS, strict=False):
        pixels[_edge(inside)] = colour

    picture = PIL.Image.new("RGB", (WIDTH, TITLE_PIXELS + PLANE_PIXELS))
    left = max((BAR_LEFT - pixels.shape[1]) // 2, 0)
    picture.paste(PIL.Image.fromarray(pixels[::-1]), (left, TITLE_PIXELS))
    font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), 14)
    write = functools.partial(ImageDraw.Draw(picture).text, font=font, stroke_width=1, stroke_fill="black")
    write((8, 5), row.title + (f" ({row.unit})" if row.unit else ""))
    for points, letters in view.planes:
        for letter, x in zip(letters, (left + 14, left + points.shape[1] - 14), strict=True):
            write((x, picture.height - 12), letter, anchor="mm")
        left += points.shape[1]
    for number, ((name, _), colour) in enumerate(zip(lines, LINE_COLOURS, strict=False)):
        write((BAR_LEFT, 5 + 20 * number), name, colour)
    if row.unit:
        top = TITLE_PIXELS + 20
        picture.paste(PIL.Image.fromarray(np.repeat(table[::-1, None], 14, 1)), (BAR_LEFT, top))
        for step in range(5):
            write(
                (BAR_LEFT + 20, top + 256 - 64 * step),
                f"{float(f'{low + (high - low) * step / 4:.3g}'):g}",
                anchor="lm",
            )
    return picture


def slices(rows: Sequence[Row], view: View, head: Image | None = None) -> bytes:
    """Images one above another, each in three planes. They are blacked out where the flattened `head` has no signal."""
    hidden = ~(view.mosaic(head) > SIGNAL_SHARE) if head else np.zeros((), bool)
    picture = io.BytesIO()
    PIL.Image.fromarray(np.vstack([np.asarray(_draw_row(row, view, hidden)) for row in rows])).save(
        picture, "jpeg", **JPEG
    )
    return picture.getvalue()
