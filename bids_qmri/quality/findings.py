"""What a job learns as it runs, for its sidecars, its record and its report."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any

from bids_qmri.quality.measures import Measures, stored

log = logging.getLogger(__name__)
TABLES_KEY = "ReportTables"  # in a record's measures


@dataclass(frozen=True)
class Figure:
    """A picture for the report, drawn when the outputs are written."""

    name: str
    title: str
    caption: str
    draw: Callable[[], bytes]


@dataclass
class Findings:
    """`steps` name paragraphs of boilerplate/methods.toml, with the values that fill them."""

    name: str
    warnings: list[str] = field(default_factory=list)
    corrections: dict[str, tuple[bool, str]] = field(default_factory=dict)
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    measures: Measures = field(default_factory=Measures)
    figures: list[Figure] = field(default_factory=list)
    topics: list[tuple[str, str]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)  # for the group report
    _stored: dict[str, Any] = field(default_factory=dict)

    @property
    def quality(self) -> dict[str, Any]:
        """The measures under their stored keys. Entries that a caller adds are kept."""
        self._stored |= stored(self.measures) | ({TABLES_KEY: self.tables} if self.tables else {})
        return self._stored

    def draw(self, *figures: Figure) -> None:
        """Draw some of the figures now. Each then holds its picture, and no longer the images that it shows."""
        for figure in figures:
            self.figures[self.figures.index(figure)] = replace(figure, draw=partial(bytes, figure.draw()))

    def warn(self, *warnings: str) -> None:
        for warning in warnings:
            if warning not in self.warnings:
                log.warning("%s: %s", self.name, warning)
                self.warnings.append(warning)

    def ran(self, step: StrEnum, **values: float | str) -> None:
        """Note a step for the methods text, with the values that fill its sentence."""
        self.steps[step.value] = values

    def applied(self, correction: str, how: str) -> None:
        """Figures that differ from scan to scan go in brackets, which the group level does not compare."""
        self.corrections[str(correction)] = True, how

    def omitted(self, correction: str, why: str) -> None:
        self.corrections[str(correction)] = False, why
