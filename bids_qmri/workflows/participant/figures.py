"""Which pictures a set of maps gets in the report."""

from collections.abc import Callable, Mapping

import numpy as np

from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Image
from bids_qmri.quality.findings import Figure
from bids_qmri.quality.two_blocks import UNIFORM_TOP
from bids_qmri.report import figures, plots
from bids_qmri.workflows.participant.results import MapSet


def _view(result: MapSet) -> figures.View:
    if result.segmentation:
        return figures.View.of_brain(result.segmentation.warp)
    return figures.View.of_grid(result.head.grid, result.head.data > SIGNAL_SHARE)


def uniform_figure(uniform: Image, denoised: Image, result: MapSet) -> Figure:
    """MP2RAGE's uniform image, without and with a dark background."""
    images = {"UNIT1": uniform, "UNIT1, denoised": denoised}

    def draw() -> bytes:
        rows = [figures.Row(name, image, window=(0, UNIFORM_TOP)) for name, image in images.items()]
        return figures.slices(rows, _view(result))

    caption = "Noise around the head is normal in the first. The second is for display; R1 does not come from it."
    return Figure("uniform", "Uniform images", caption, draw)


def map_figures(result: MapSet, values: Mapping[str, Mapping[str, np.ndarray]]) -> list[Figure]:
    """The report's pictures of the maps, fields, alignment and errors."""
    head = result.head
    view = _view(result)

    def picture(rows: list[figures.Row], hide_air: bool = True) -> Callable[[], bytes]:
        return lambda: figures.slices(rows, view, head if hide_air else None)

    def error_row(name: str, image: Image) -> figures.Row:
        _, window, unit = figures.DISPLAY.get(name, ("", None, "arbitrary"))
        return figures.Row(f"Error of {name}", image, "magma", window and (0, (window[1] - window[0]) / 6), unit)

    fields = [figures.map_row("TB1map", result.b1.with_data(100 * result.b1.data))] if result.b1 else []
    for name, image in list(result.sensitivities.items())[:1]:
        fields.append(figures.map_row("RB1map", image.with_data(100 * image.data), f"RB1map of {name}"))
    reference = next(iter(result.aligned), "")
    aligned = [
        figures.Row(name, image, window=(0, 1.8), edges_of=head)
        for name, image in result.aligned.items()
        if name != reference
    ]
    errors = [error_row(name, image) for name, image in result.errors.items() if name != "MTRmap"]
    residuals = [
        figures.Row(f"Residual SD of {name}", image, "magma", None, "signal")
        for name, image in result.residuals.items()
    ]
    groups = (
        (
            "maps",
            "Maps",
            "Windows are fixed, and double only if the head would be saturated. Air is hidden here, but not in the "
            "files.",
            [figures.map_row(*each) for each in result.maps.items()],
        ),
        ("fields", "Fields", "Both should be smooth. In a head the transmit field peaks at the centre.", fields),
        ("alignment", "Alignment", f"Each scan after registration, under the edges of the {reference} scan.", aligned),
        ("errors", "Standard errors", "Bright bands or patches point to motion or artefacts.", errors),
        (
            "residuals",
            "Fit residuals",
            "Scatter of the echoes about the fitted decay. It should show noise, not anatomy.",
            residuals,
        ),
    )
    found = [
        Figure(name, title, caption, picture(rows, name != "alignment"))
        for name, title, caption, rows in groups
        if rows
    ]
    if values:
        caption = (
            "Voxels that are nine tenths one tissue. Dashed lines are published means at 3 T (Weiskopf et al. 2013)."
        )
        found.insert(1, Figure("histograms", "Tissue values", caption, lambda: plots.histograms(values)))
    return found
