"""`--noise-floor`, which the BIDS App and `fit t2` share."""

from typing import Any

from bids_qmri.errors import InputError
from bids_qmri.files import parse_number
from bids_qmri.settings.declare import option


def _choice_or_level(value: object) -> str:
    text = str(value).strip().lower()
    if text not in ("auto", "none") and not (parse_number(text) or 0) > 0:
        raise InputError("write auto, none, or the mean of the air in the images' unit")
    return text


def noise_floor_option(**details: Any) -> Any:
    return option(
        "auto",
        "take the noise floor out: as measured in the air, not at all, or given as the mean of the air",
        metavar="auto|none|LEVEL",
        parse=_choice_or_level,
        **details,
    )
