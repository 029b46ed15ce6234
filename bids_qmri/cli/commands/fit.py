"""Fit T1, T2 or the diffusion coefficient to a series of images."""

from bids_qmri.cli.commands._methods import Method, Methods
from bids_qmri.settings.series import DiffusionSettings, T1Settings, T2Settings

GROUP = "Relaxometry, perfusion and time series"
_COMMAND = Methods(
    {
        "t1": Method("relaxation.fit_t1", "SERIES OUT_DIR", T1Settings, "T1 from inversion recovery or variable TR"),
        "t2": Method("relaxation.fit_t2", "SERIES OUT_DIR", T2Settings, "T2 from several echoes"),
        "adc": Method(
            "relaxation.fit_adc", "SERIES OUT_DIR", DiffusionSettings, "the diffusion coefficient from b-values"
        ),
    }
)
add_arguments, run = _COMMAND.add_arguments, _COMMAND.run
