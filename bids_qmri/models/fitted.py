"""The result of a multi-parameter fit."""

from collections.abc import Callable, Mapping
from typing import TypeVar

Part = TypeVar("Part")
Other = TypeVar("Other")


class FittedMaps(dict[str, Part]):
    """`maps` and their standard `errors` by BIDS suffix; the TE = 0 signals `s0` and the `residuals` by contrast.

    It is also a dictionary of them all, under the keys `R1map`, `error R1map`, `S0 PDw` and `residual PDw`.
    """

    def __init__(
        self,
        maps: Mapping[str, Part],
        errors: Mapping[str, Part],
        s0: Mapping[str, Part],
        residuals: Mapping[str, Part],
    ) -> None:
        self.maps = dict(maps)
        self.errors = dict(errors)
        self.s0 = dict(s0)
        self.residuals = dict(residuals)
        groups = {"": maps, "S0 ": s0, "error ": errors, "residual ": residuals}
        super().__init__({prefix + name: part for prefix, group in groups.items() for name, part in group.items()})

    def apply(self, function: Callable[[Part], Other]) -> "FittedMaps[Other]":
        """The same result with a function applied to each part."""
        groups = (self.maps, self.errors, self.s0, self.residuals)
        return FittedMaps(*({name: function(part) for name, part in group.items()} for group in groups))
