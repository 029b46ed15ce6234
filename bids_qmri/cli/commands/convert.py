"""Convert between NIfTI, STIMULATE, raw images and flat stacks."""

from bids_qmri.cli.commands._methods import Method
from bids_qmri.settings.series import ConvertSettings

GROUP = "Data in and out"
_COMMAND = Method("series.convert", "SERIES OUT", ConvertSettings)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
