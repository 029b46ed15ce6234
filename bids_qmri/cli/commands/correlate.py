"""Correlate each voxel with a reference, seeds or events (FIM)."""

from bids_qmri.cli.commands._methods import Method
from bids_qmri.settings.series import CorrelateSettings

GROUP = "Relaxometry, perfusion and time series"
_COMMAND = Method("activation.correlate", "SERIES OUT_DIR", CorrelateSettings)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
