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
        "drop": Method("series_files.drop_volumes", "SERIES OUT", VolumeSettings, "remove volumes"),
        "average": Method(
            "series_files.average_volumes", "SERIES OUT", VolumeSettings, "the mean of some volumes, or of all"
        ),
        "difference": Method(
            "series_files.subtract_baseline",
            "SERIES OUT",
            DifferenceSettings,
            "each volume, or the mean of --volumes, minus the baseline",
        ),
        "timecourse": Method(
            "series_files.plot_time_course", "SERIES OUT_DIR", TimedSettings, "a region's mean as a table and a plot"
        ),
        "overlay": Method(
            "series_files.draw_overlay", "MAP BACKGROUND PNG", OverlaySettings, "a map in colour over an image"
        ),
        "transform": Method(
            "series_files.apply_transform", "SERIES OUT", TransformSettings, "apply a saved 3D or per-slice transform"
        ),
    }
)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
