"""Series joined into scans: magnitude with phase, one reconstruction of each, and the user's rules applied."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bids_qmri.dataset.collections import group_by
from bids_qmri.dataset.names import Entities
from bids_qmri.dicom.header import Header
from bids_qmri.dicom.series import Converted, Series
from bids_qmri.errors import InputError
from bids_qmri.importing.rules import LIMITS, Rule

NEIGHBOURS = 3  # the series of one acquisition have numbers at most this far apart


class OpenQuestionError(InputError):
    """A scan cannot be imported until a rule gives a value."""


@dataclass(eq=False)
class Volume:
    """One volume of a converted image. `values` come from the scanner and `given` from rules or from the import."""

    series: Series
    image: Converted
    index: int
    given: dict[str, Any] = field(default_factory=dict)

    def get(self, key: str) -> Any:
        """Zero, which scanners write for a value that they do not know, counts as absent."""
        value = self.given.get(
            key, self.image.values.get("RepetitionTime" if key == "RepetitionTimeExcitation" else key)
        )
        return None if key in LIMITS and not value else value

    def need(self, key: str) -> Any:
        if (value := self.get(key)) is None:
            raise OpenQuestionError(f"{key} is not in its headers. Give it in a rule")
        return value

    @property
    def acquisition(self) -> int:
        return self.image.acquisitions[self.index]

    @property
    def echo(self) -> tuple[float, float]:
        """Sorts echoes by time, and those of equal time by number."""
        return self.image.values.get("EchoTime", 0), self.image.header.number("EchoNumbers") or self.image.values.get(
            "EchoNumber", 0
        )

    @property
    def words(self) -> set[str]:
        return set(self.image.values.get("ImageType", []))


@dataclass(eq=False)
class Scan:
    """The volumes of one acquisition, by repetition and echo. The first series holds the magnitudes."""

    series: list[Series]
    volumes: list[Volume]
    role: str | None = None
    accept_incomplete: bool = False
    skipped: str | None = None
    failed: bool = False  # whether being skipped is a fault that the user must mend

    @property
    def number(self) -> int:
        return self.series[0].number

    @property
    def header(self) -> Header:
        return self.series[0].header

    @property
    def first(self) -> Volume:
        return (self.part("mag") or self.volumes)[0]

    def part(self, name: str) -> list[Volume]:
        return [volume for volume in self.volumes if volume.image.part == name]

    @property
    def settings(self) -> tuple[Any, ...]:
        """Equal for scans of one protocol, whole or aborted."""
        image = self.first.image
        return (
            self.series[0].names[0],
            image.values.get("RepetitionTime"),
            image.values.get("FlipAngle"),
            image.shape[:2],
        )

    @property
    def grid(self) -> tuple[Any, ...]:
        return self.first.image.shape, self.first.image.voxel_size

    @property
    def corrected(self) -> bool:
        """For gradient distortion."""
        return bool(self.first.words & {"DIS2D", "DIS3D"} or self.first.image.values.get("NonlinearGradientCorrection"))

    def skip(self, reason: str, failed: bool = False) -> None:
        self.skipped, self.failed = reason, failed


@dataclass(eq=False)
class Output:
    """A file of the dataset. `entities` lack the subject and session; `targets` become IntendedFor."""

    volume: Volume
    entities: Entities
    suffix: str
    values: dict[str, Any] = field(default_factory=dict)
    targets: list["Output"] = field(default_factory=list)


def _scan(series: Series) -> Scan:
    volumes = [Volume(series, image, index) for image in series.images for index in range(len(image.acquisitions))]
    # Some scanners count each echo as an acquisition, so repetitions are only told apart within one echo.
    ranked = [
        (rank, volume.echo, volume)
        for same in group_by(volumes, lambda volume: (volume.image.part, volume.echo))
        for rank, volume in enumerate(sorted(same, key=lambda volume: volume.acquisition))
    ]
    return Scan([series], [volume for *_, volume in sorted(ranked, key=lambda each: each[:2])])


def _drop_copies(scans: Sequence[Scan], corrected: bool) -> None:
    """Of the reconstructions of one acquisition, keep the wanted distortion and, if possible, no normalisation."""

    def rank(scan: Scan) -> tuple[bool, bool]:
        return scan.corrected == corrected, "NORM" not in scan.first.words

    def together(a: Scan, b: Scan) -> bool:
        times = [scan.header.number("AcquisitionTime") for scan in (a, b)]
        return abs(a.number - b.number) <= NEIGHBOURS and not (times[0] and times[1] and abs(times[0] - times[1]) > 5)

    def content(scan: Scan) -> object:
        return scan.settings, *((volume.image.part, volume.echo, volume.get("MTState")) for volume in scan.volumes)

    for same in group_by(scans, content):
        for scan in same:
            if better := [other for other in same if rank(other) > rank(scan) and together(scan, other)]:
                scan.skip(f"another reconstruction of series {better[0].number}")


def _join_phases(scans: list[Scan]) -> list[Scan]:
    """Add each series without magnitudes to the closest one before it, or else after it, of the same protocol."""
    joined = [scan for scan in scans if scan.skipped or scan.part("mag")]
    for scan in (scan for scan in scans if scan not in joined):
        fitting = [
            other
            for other in joined
            if other.volumes and other.part("mag") and other.settings == scan.settings
            and abs(other.number - scan.number) <= NEIGHBOURS and other.corrected == scan.corrected
            and not other.part(scan.first.image.part)
        ]  # fmt: skip
        if not fitting:
            scan.skip("no magnitude series belongs to it")
            joined.append(scan)
            continue
        fitting = [other for other in fitting if other.failed or other.role == "ignore" or not other.skipped] or fitting
        partner = min(fitting, key=lambda other: (other.number > scan.number, abs(other.number - scan.number)))
        partner.series += scan.series
        partner.volumes += scan.volumes
    return sorted(joined, key=lambda scan: scan.number)


def _spread(scan: Scan, values: Mapping[str, Any], origin: str) -> None:
    """Give each volume its value. A list has one entry for each volume of a part, each repetition or each echo."""
    for volumes in group_by(scan.volumes, lambda volume: volume.image.part):
        echoes = sorted({volume.echo for volume in scan.volumes})
        repeats = max(map(len, group_by(volumes, lambda volume: volume.echo)))
        for n, volume in enumerate(volumes):
            repeat = sum(other.echo == volume.echo for other in volumes[:n])
            for key, value in values.items():
                if isinstance(value, list) and (key in LIMITS or key in ("MTState", "PhaseEncodingDirection")):
                    places = {len(echoes): echoes.index(volume.echo)}
                    places = {repeats: repeat} | places if key == "EchoTime" else places | {repeats: repeat}
                    if (place := ({len(volumes): n} | places).get(len(value))) is None:
                        raise InputError(
                            f"{origin}: {key} lists {len(value)} values, but series {scan.number} has {len(echoes)} "
                            f"echo(es) and {repeats} repetition(s). Give one value for each."
                        )
                    value = value[place]
                volume.given[key] = value


def make_scans(visit: Sequence[Series], rules: Sequence[Rule], corrected: bool) -> list[Scan]:
    """The scans of a visit in order; those that cannot be used are marked as skipped."""
    scans = [_scan(series) for series in visit]
    for scan in scans:
        own = [rule for rule in rules if rule.matches(scan.series[0])]
        scan.role = next((rule.role for rule in reversed(own) if rule.role), None)
        scan.accept_incomplete = any(rule.accept_incomplete for rule in own)
        if scan.role == "ignore":
            scan.skip("ignored by a rule")
        elif scan.series[0].defect or not scan.volumes:
            scan.skip(scan.series[0].defect or "it holds no image", failed=True)
    _drop_copies([scan for scan in scans if not scan.skipped], corrected)
    scans = _join_phases(scans)
    for scan in (scan for scan in scans if not scan.skipped):
        for rule in (rule for rule in rules if rule.matches(scan.series[0])):
            _spread(scan, rule.values, rule.origin)
    return scans
