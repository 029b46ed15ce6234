"""Drop, average, subtract, plot, overlay or transform volumes."""

from bids_qmri.cli.commands._methods import Method, Methods
from bids_qmri.settings.series import (
    DifferenceSettings,
    OverlaySettings,
    TimedSettings,
    TransformSettings,
    VolumeSettings,
)

GROUP = "Relaxometry, perfusion and time series"
_COMMAND = Methods(
    {
        "drop": Method("series.drop_volumes", "SERIES OUT", VolumeSettings, "remove volumes"),
        "average": Method(
            "series.average_volumes", "SERIES OUT", VolumeSettings, "the mean of some volumes, or of all"
        ),
        "difference": Method(
            "series.subtract_baseline",
            "SERIES OUT",
            DifferenceSettings,
            "each volume, or the mean of --volumes, minus the baseline",
        ),
        "timecourse": Method(
            "series.plot_time_course", "SERIES OUT_DIR", TimedSettings, "a region's mean as a table and a plot"
        ),
        "overlay": Method(
            "series.draw_overlay", "MAP BACKGROUND PNG", OverlaySettings, "a map in colour over an image"
        ),
        "transform": Method(
            "series.apply_transform", "SERIES OUT", TransformSettings, "apply a saved 3D or per-slice transform"
        ),
    }
)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
