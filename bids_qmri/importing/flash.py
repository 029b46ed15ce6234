"""Spoiled gradient echoes grouped into collections and named."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_qmri.dataset.collections import group_by
from bids_qmri.dataset.names import without
from bids_qmri.importing.recognise import FLASH_ROLES
from bids_qmri.importing.rules import CONTRASTS
from bids_qmri.importing.scans import OpenQuestionError, Output, Scan, Volume

SAME_SAR = 1.3  # largest ratio between repeats
_SAYS_MT = re.compile(r"mtw|mt[_ -]?on|(?<![a-z])mt$", re.IGNORECASE)


@dataclass(eq=False)
class Train:
    """The echoes of one pass through a scan, of all parts."""

    scan: Scan
    volumes: list[Volume]
    name: str = ""
    outputs: list[Output] = field(default_factory=list)

    @property
    def magnitudes(self) -> list[Volume]:
        return [volume for volume in self.volumes if volume.image.part == "mag"]

    @property
    def weighting(self) -> tuple[bool, float, float]:
        """MT state, angle^2 / TR and angle: sorts PDw before T1w before MTw."""
        first = self.magnitudes[0]
        angle = first.need("FlipAngle")
        return bool(first.get("MTState")), round(angle**2 / first.need("RepetitionTimeExcitation"), 3), angle


@dataclass(frozen=True, eq=False)
class Run:
    """One train of each contrast, which are fitted together."""

    entities: dict[str, str]
    trains: list[Train]

    @property
    def outputs(self) -> list[Output]:
        return [output for train in self.trains for output in train.outputs]


def _trains(scan: Scan) -> list[Train]:
    passes: dict[int, list[Volume]] = {}
    for same in group_by(scan.volumes, lambda volume: (volume.image.part, volume.echo)):
        for rank, volume in enumerate(same):
            passes.setdefault(rank, []).append(volume)
    return [train for volumes in passes.values() if (train := Train(scan, volumes)).magnitudes]


def _is_plain_repeat(first: Train, other: Train) -> bool:
    """An MT pulse that the header does not mark still shows in the SAR, and often in the name or the echo count."""
    low, high = sorted(train.magnitudes[0].image.header.number("SAR") or 0 for train in (first, other))
    alike = other.scan.settings == first.scan.settings and len(other.magnitudes) == len(first.magnitudes)
    return alike and high <= SAME_SAR * low and other.magnitudes[0].get("MTState") is False


def _check_mt_states(trains: Sequence[Train]) -> None:
    """Headers often say nothing of an MT pulse, so scans that differ in nothing else are not taken for repeats."""
    unsettled = [t for t in trains if "MTState" not in t.magnitudes[0].given and not t.magnitudes[0].get("MTState")]
    for scan in (train.scan for train in unsettled):
        if any(map(_SAYS_MT.search, scan.series[0].names)):
            raise OpenQuestionError(f"series {scan.number} is named MT but shows no MT pulse. Give MTState in a rule")
    if any(train.weighting[0] for train in trains):
        return
    for first, *others in group_by(trains, lambda train: train.weighting):
        for other in (other for other in others if first in unsettled or other in unsettled):
            a, b = first.scan.number, other.scan.number
            if other.scan is first.scan:
                raise OpenQuestionError(f"series {a} holds each echo several times. List MTState for each in a rule")
            if not _is_plain_repeat(first, other):
                raise OpenQuestionError(f"series {a} or {b} may have an MT pulse. Give MTState for both in rules")


def _choose_runs(contrasts: list[list[Train]], repeats: str) -> list[list[Train]]:
    if repeats == "auto" and len({len(each) for each in contrasts}) == 1:
        return [list(run) for run in zip(*contrasts, strict=True)]
    kept = [each[0 if repeats == "first" else -1] for each in contrasts]
    for chosen, trains in zip(kept, contrasts, strict=True):
        for scan in {train.scan for train in trains} - {train.scan for train in kept}:
            scan.skip(f"series {chosen.scan.number} has the same contrast and was taken; see --repeats")
    return [kept]


def _suffix(trains: Sequence[Train]) -> str:
    saturated, plain = (sum(train.weighting[0] == state for train in trains) for state in (True, False))
    several_echoes = any(len(train.magnitudes) > 1 for train in trains)
    if saturated > 1 or (saturated and plain > 2):
        numbers = ", ".join(str(train.scan.number) for train in trains)
        raise OpenQuestionError(
            f'series {numbers} are more contrasts than one protocol has. Give the others role = "ignore"'
        )
    if len(trains) == 1:
        return "MEGRE"
    if saturated:
        return "MPM" if several_echoes else "MTS" if plain == 2 else "MTR"
    known_off = all(train.magnitudes[0].get("MTState") is False for train in trains)
    return "MPM" if several_echoes and plain == 2 and known_off else "VFA"


def _name_run(run: Run) -> None:
    suffix, plain = _suffix(run.trains), [train for train in run.trains if not train.weighting[0]]
    if len({train.scan.corrected for train in run.trains}) > 1:
        raise OpenQuestionError(
            "only some contrasts are corrected for gradient distortion. Choose the other copies with --distortion"
        )
    angles = sorted({train.weighting[2] for train in run.trains})
    for train in run.trains:
        saturated, _, angle = train.weighting
        if saturated or len(plain) <= 2:
            stated = train.scan.role if train.scan.role in CONTRASTS else None
            train.name = "MTw" if saturated else (stated or "PDw") if len(plain) == 1 else CONTRASTS[plain.index(train)]
            if stated not in (None, train.name):
                raise OpenQuestionError(
                    f"by FlipAngle and TR series {train.scan.number} is {train.name}. Correct its rule"
                )
        # Contrasts may differ in TR alone, and only MPM and MTS tell them apart by acq-.
        flip = angles.index(angle) if suffix != "VFA" else run.trains.index(train)
        entities = run.entities | {
            "acq": run.entities.get("acq", "") + (train.name if suffix in ("MPM", "MTS") else ""),
            "flip": str(flip + 1) if suffix in ("MPM", "MTS", "VFA") else "",
            "mt": ("on" if saturated else "off") if suffix in ("MPM", "MTS", "MTR") else "",
        }
        echoes = [volume.echo for volume in train.magnitudes]
        with_parts = any(len(each.volumes) > len(each.magnitudes) for each in run.trains)
        for volume in (volume for volume in train.volumes if volume.echo in echoes):
            numbered = suffix in ("MPM", "MEGRE") or len(echoes) > 1
            slot = {"echo": str(echoes.index(volume.echo) + 1) * numbered, "part": volume.image.part * with_parts}
            values = {key: volume.need(key) for key in ("EchoTime", "FlipAngle", "RepetitionTimeExcitation")}
            values |= {"MTState": saturated} if entities["mt"] else {"PulseSequenceType": "SPGR"}
            if values["EchoTime"] >= values["RepetitionTimeExcitation"] or values["RepetitionTimeExcitation"] > 5:
                raise OpenQuestionError(
                    "EchoTime and RepetitionTimeExcitation do not fit a gradient echo. Give both in seconds"
                )
            if suffix != "MTR" or volume.image.part == "mag":
                train.outputs.append(
                    Output(volume, without(entities | slot, *["part"] * (suffix == "MTR")), suffix, values)
                )


def _runs(scans: Sequence[Scan], repeats: str, label: str) -> list[Run]:
    trains = [train for scan in scans for train in _trains(scan)]
    _check_mt_states(trains)
    contrasts = sorted(group_by(trains, lambda train: train.weighting), key=lambda same: same[0].weighting)
    chosen = _choose_runs(contrasts, repeats)
    runs = [Run(without({"acq": label, "run": str(n) * (len(chosen) > 1)}), each) for n, each in enumerate(chosen, 1)]
    for run in runs:
        _name_run(run)
    return runs


def plan_flash(scans: Sequence[Scan], repeats: str) -> list[Run]:
    """The runs of each protocol: scans on one grid. A lone scan of two echoes with phase becomes a B0 map."""
    protocols = []
    for same in group_by(
        (scan for scan in scans if scan.role in FLASH_ROLES and not scan.skipped), lambda scan: scan.grid
    ):
        lone = (
            len({scan.settings for scan in same}) == 1
            and len({volume.get("MTState") for s in same for volume in s.volumes}) == 1
        )
        echoes, volumes = len({volume.echo for volume in same[0].part("mag")}), len(same[0].part("mag"))
        if lone and echoes == volumes == 2 and same[0].part("phase"):
            for scan in same:
                scan.role = "B0"
        elif len(same) == volumes == 1:
            same[0].skip("a single gradient echo, from which no map can be made")
        else:
            protocols.append(same)
    runs = []
    for n, same in enumerate(protocols, 1):
        try:
            runs += _runs(same, repeats, f"set{n}" if len(protocols) > 1 else "")
        except OpenQuestionError as question:
            for scan in same:
                scan.skip(str(question), failed=True)
    return runs
