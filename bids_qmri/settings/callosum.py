"""Settings of the corpus callosum's measurement."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_qmri.settings.declare import option

_option = partial(option, group="Corpus callosum")


@dataclass(frozen=True, kw_only=True)
class CallosumSettings:
    """Lengths and coordinates are millimetres of MNI space."""

    callosum_threshold: float = _option(0.55, "white matter fraction that outlines the callosum", limits=(0.05, 0.99))
    callosum_lowest_threshold: float = _option(
        0.4, "how far the threshold is lowered for a callosum that is too short or in pieces", limits=(0.05, 0.99)
    )
    callosum_pieces: int = _option(1, "number of pieces to expect, as after a callosotomy", limits=(1, 10))
    callosum_min_length: float = _option(59.0, "least length from front to back", limits=(0, 120), metavar="MM")
    callosum_side_slices: int = _option(1, "slices on either side of the midline, 1 mm apart", limits=(0, 5))
    callosum_points: int = _option(50, "points of a thickness profile", limits=(2, 1000))
    callosum_y_range: tuple[float, ...] = _option(
        (-52.0, 42.0), "back and front of the box that is searched", lengths=(2,), limits=(-150, 150), metavar="MM"
    )
    callosum_z_range: tuple[float, ...] = _option(
        (-8.0, 40.0), "bottom and top of the box that is searched", lengths=(2,), limits=(-150, 150), metavar="MM"
    )
    callosum_rotation: float = _option(
        0.0, "raise the genu by this angle before measuring; C8's MNIrot is 13", limits=(-45, 45), metavar="DEGREES"
    )
    callosum_centroid: str = _option(
        "midpoint",
        "centre of the equal angles: the middle of the baseline, the centre of mass, or the baseline beneath that",
        choices=("midpoint", "mass", "safe"),
    )
    callosum_partitions: Path | None = _option(None, "partition schemes to add or replace", metavar="FILE.toml")
    callosum_purity: float = _option(0.9, "least white matter fraction of a sampled border voxel", limits=(0, 1))
    callosum_detrend: bool = _option(False, "remove linear gradients before sampling; not for quantitative maps")
