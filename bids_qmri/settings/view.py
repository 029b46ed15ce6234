"""Settings of the viewer."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_qmri.settings.declare import option
from bids_qmri.settings.series import PictureSettings

_fim = partial(option, group="Starting values of the FIM")
_server = partial(option, group="Server")


@dataclass(frozen=True, kw_only=True)
class ViewSettings(PictureSettings):
    series: bool = option(False, "the PATHs are the volumes of one series, in their order; --slices implies it")
    extra: tuple[Path, ...] = option((), "further images or folders, which are not part of that series")
    overlay: Path | None = option(None, "a map to show in colour")
    raw: Path | None = option(
        None, "the raw dataset behind a derivative, if its link does not lead there", metavar="DIR"
    )
    output_dir: Path | None = option(None, "where results are saved, in place of ./bids_qmri-view", metavar="DIR")
    repetition_time: float | None = option(
        None, "per volume, in place of the sidecar's", metavar="SECONDS", limits=(0.01, 100)
    )
    reference: Path | None = _fim(None, "one number per volume, or a table of events")
    ort: tuple[Path, ...] = _fim((), "series to remove, one per column")
    polort: int = _fim(0, "remove polynomials up to this order; -1 keeps even the mean", limits=(-1, 20))
    threshold: float = _fim(0.5, "least absolute correlation that the overlay shows", limits=(0, 1))
    skip: int = _fim(0, "ignore so many volumes at the start", limits=(0, 1e6))
    port: int = _server(0, "on 127.0.0.1; 0 takes a free one", limits=(0, 65535))
    no_browser: bool = _server(False, "only print the address")
