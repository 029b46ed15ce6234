"""Map the change between periods, or fit a boxcar model."""

from bids_qmri.cli.commands._methods import Method, Methods
from bids_qmri.settings.series import BoxcarSettings, ChangeSettings

GROUP = "Relaxometry, perfusion and time series"
_COMMAND = Methods(
    {
        "change": Method(
            "activation.compare_periods",
            "SERIES OUT_DIR",
            ChangeSettings,
            "percent change and ratio; volumes count from 1",
        ),
        "glm": Method(
            "activation.model_boxcar",
            "SERIES OUT_DIR",
            BoxcarSettings,
            "a boxcar with ramps and a shift per voxel; volumes count from 1",
        ),
    }
)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
