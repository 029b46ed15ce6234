"""PNG pictures of plain images: a map in colour over its anatomy, and time courses."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from nibabel.orientations import apply_orientation, io_orientation

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.resample import resample
from bids_qmri.report.x11_colors import parse_color

MAX_SLICES = 48
SIDES = ("LR", "PA", "IS")


@dataclass(frozen=True)
class Level:
    """The colours of positive and negative values from `share` of the largest absolute value upwards."""

    share: float
    positive: str
    negative: str


def parse_levels(words: Sequence[str]) -> list[Level]:
    """Levels in rising order from triples such as `0.5 yellow cyan`. As in FD2, their count may come first."""
    words = words[0].split() if len(words) == 1 else words
    if words and words[0].isdecimal() and int(words[0]) > 0:
        count, *words = words
        if len(words) != 3 * int(count):
            raise InputError(
                f"--colors starts with {count}, which is read as the number of levels, but {len(words)} words follow. "
                "Give three for each level, a share below 1 and two colours: 0.5 red blue."
            )
    levels = {}
    for start in range(0, max(len(words), 1), 3):
        triple = words[start : start + 3]
        share = parse_number(triple[0]) if len(triple) == 3 else None
        colors = [color for color in map(parse_color, triple[1:]) if color]
        if share is None or not 0 <= share < 1 or len(colors) != 2:
            raise InputError(
                f"--colors has {' '.join(triple)!r}. Write a share below 1 and two colours: 0.5 red blue. A colour is "
                "a name as in CSS, #ff9911 or RGBi:0/0.8/1."
            )
        levels[share] = Level(share, *colors)
    return [levels[share] for share in sorted(levels)]


def level_colors(levels: Sequence[Level], values: np.ndarray) -> ScalarMappable:
    """The colour scale of the levels, for these values."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    edges = np.array([*(max(level.share, 1e-9) for level in levels), 1]) * largest
    colors = [*(level.negative for level in reversed(levels)), "none", *(level.positive for level in levels)]
    return ScalarMappable(BoundaryNorm([*-edges[::-1], *edges], len(colors), clip=True), ListedColormap(colors))


def continuous_colors(name: str, values: np.ndarray, window: Sequence[float] = ()) -> ScalarMappable:
    """A matplotlib colour map over a window, which by default holds nearly all the values."""
    if name not in colormaps:
        raise InputError(f"--colormap {name} is not known to matplotlib. Try viridis, hot or coolwarm.")
    return ScalarMappable(Normalize(*_window(values, window)), colormaps[name])


def _window(values: np.ndarray, given: Sequence[float]) -> tuple[float, float]:
    if given and given[0] >= given[1]:
        raise InputError(f"A window from {given[0]:g} to {given[1]:g} is empty. Give the lower value first.")
    finite = values[np.isfinite(values)]
    low, high = given or (np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1))
    return float(low), float(high)


def _png(figure: Any) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None})
    return picture.getvalue()


def overlay_picture(
    values: Image,
    background: Image,
    colors: ScalarMappable,
    label: str = "",
    background_window: Sequence[float] = (),
    opacity: float = 1.0,
    checkerboard: bool = False,
) -> bytes:
    """The background's own slices, numbered from 0, with the map in colour wherever it is not NaN."""
    on_grid = resample(values, background.grid, order=0).data
    orientation = io_orientation(background.affine)
    through = int(orientation[2, 0]) if min(on_grid.shape[:2]) > 1 else int(orientation[np.argmin(on_grid.shape), 0])
    across, up = (axis for axis in range(3) if axis != through)
    source_axis = np.argsort(orientation[:, 0])
    orientation[source_axis[through], 1] = 1  # slices keep their numbers
    grey, shown = (
        apply_orientation(data, orientation).transpose(through, up, across) for data in (background.data, on_grid)
    )
    width, height = background.grid.voxel_size[source_axis[[across, up]]] * grey.shape[:0:-1]
    numbers = np.unique(np.linspace(0, len(grey) - 1, min(len(grey), MAX_SLICES)).round().astype(int))
    columns = math.ceil(math.sqrt(len(numbers)))
    rows = math.ceil(len(numbers) / columns)
    figure = Figure((10, float(np.clip(8.8 * rows * height / (columns * width), 3, 14))), 110, facecolor="black")
    low, high = _window(grey, background_window)
    for place, number in enumerate(numbers):
        row, column = divmod(place, columns)
        plot = figure.add_axes((0.88 * column / columns, 1 - (row + 1) / rows, 0.88 / columns, 1 / rows))
        layer = np.array(colors.to_rgba(np.nan_to_num(shown[number])))
        layer[..., 3] *= opacity * np.isfinite(shown[number])
        if checkerboard:
            layer[..., 3] *= np.indices(layer.shape[:2]).sum(axis=0) % 2
        how: dict[str, Any] = {"origin": "lower", "extent": (0, width, 0, height), "interpolation": "nearest"}
        plot.imshow(grey[number], cmap="gray", vmin=low, vmax=high, **how)
        plot.imshow(layer, **how)
        plot.set_axis_off()
        marks = [(0.04, 0.93, str(number)), (0.03, 0.5, SIDES[across][0]), (0.95, 0.5, SIDES[across][1])]
        for x, y, text in marks[: 1 if place else 3]:
            plot.text(x, y, text, color="white", size=8, transform=plot.transAxes)
    bar = figure.colorbar(colors, figure.add_axes((0.89, 0.2, 0.015, 0.6), facecolor="black"), format="%.3g")
    bar.ax.tick_params(colors="white", labelsize=8)
    bar.set_label(label, color="white", parse_math=False)
    return _png(figure)


def course_picture(times: np.ndarray, courses: Mapping[str, np.ndarray], time_label: str) -> bytes:
    """Time courses one above another."""
    figure = Figure((9, 1 + 2.2 * len(courses)), 110, layout="constrained")
    plots = figure.subplots(len(courses), sharex=True, squeeze=False)[:, 0]
    for plot, (name, values) in zip(plots, courses.items(), strict=True):
        plot.plot(times, values, marker=".", linewidth=1)
        plot.set_ylabel(name, parse_math=False)
        plot.grid(alpha=0.3)
    plots[-1].set_xlabel(time_label)
    return _png(figure)
