"""Transmit, receive and static field scans: their files, and the images that each is meant for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bids_qmri.dataset.collections import group_by
from bids_qmri.dataset.names import with_acquisition
from bids_qmri.dicom.parameters import repetition_times, seconds, spin_stimulated_echo
from bids_qmri.importing.flash import Run
from bids_qmri.importing.recognise import FLASH_ROLES, is_angle_map, is_frequency_map
from bids_qmri.importing.rules import TRANSMIT
from bids_qmri.importing.scans import NEIGHBOURS, OpenQuestionError, Output, Scan, Volume

LEAST_PREPARATION_ANGLE = 20


@dataclass(frozen=True, eq=False)
class FieldMap:
    """The scans of one measurement, and its files."""

    scans: list[Scan]
    outputs: list[Output]

    def distance(self, numbers: Sequence[int]) -> int:
        return min(abs(scan.number - number) for scan in self.scans for number in numbers)


def _timing(volume: Volume) -> dict[str, float]:
    return {key: volume.need(key) for key in ("FlipAngle", "RepetitionTimeExcitation")}


def _epi(volumes: list[Volume]) -> list[Output]:
    series = volumes[0].series
    known, echoes = spin_stimulated_echo(series.header), group_by(volumes, lambda volume: volume.echo)

    def angle(volume: Volume) -> float:
        if "FlipAngle" in volume.given:
            return volume.given["FlipAngle"]
        if not (known and known.start and known.step):
            raise OpenQuestionError(
                "its angles are not in its headers. List FlipAngle (half the refocusing angles, in the order of "
                "acquisition) in a rule, with MixingTime"
            )
        return (known.start - known.step * (volume.acquisition - 1)) / 2

    pairs = sorted(group_by(volumes, angle), key=lambda pair: angle(pair[0]))
    if (
        len(echoes) != 2
        or len(pairs) < 3
        or angle(pairs[0][0]) <= 0
        or any(len({v.echo for v in pair}) != len(pair) or len(pair) != 2 for pair in pairs)
    ):
        raise OpenQuestionError(
            "it needs two echoes at each of three or more angles. List FlipAngle for each pair in a rule"
        )
    if missing := [key for key in ("TotalReadoutTime", "PhaseEncodingDirection") if not volumes[0].get(key)]:
        series.notes.append(
            f"{' and '.join(missing)} could not be read, so the B1 map cannot be unwarped, and the BIDS validator "
            "wants the readout time. Give the value in a rule."
        )
    return [
        Output(
            volume,
            {"echo": str(echo), "flip": f"{flip:02}"},
            "TB1EPI",
            {"FlipAngle": angle(volume)}
            | {key: volume.need(key) for key in ("EchoTime", "MixingTime", "RepetitionTimeExcitation")},
        )
        for flip, pair in enumerate(pairs, 1)
        for echo, volume in enumerate(sorted(pair, key=lambda volume: volume.echo), 1)
    ]


def _afi(volumes: list[Volume]) -> list[Output]:
    times = [volume.need("RepetitionTimeExcitation") for volume in volumes]
    if len(set(times)) == 1 and "RepetitionTimeExcitation" not in volumes[0].given:
        times = repetition_times(volumes[0].image.header)
        # The images are in the order of their echo numbers, whatever echo times the sequence reports.
        volumes = sorted(volumes, key=lambda volume: volume.echo[1])
    if not len(set(times)) == len(volumes) == 2:
        raise OpenQuestionError("AFI needs two images and both TRs. List RepetitionTimeExcitation for each in a rule")
    return [
        Output(
            volume,
            {"acq": f"tr{1 + (time == max(times))}"},
            "TB1AFI",
            _timing(volume) | {"RepetitionTimeExcitation": time},
        )
        for volume, time in zip(volumes, times, strict=True)
    ]


def _dam(volumes: list[Volume]) -> list[Output]:
    if len(volumes) < 2:
        raise OpenQuestionError("the scan at the other angle is missing. Give it its role in a rule")
    ordered = sorted(volumes, key=lambda volume: volume.need("FlipAngle"))
    return [Output(volume, {"flip": str(n)}, "TB1DAM", _timing(volume)) for n, volume in enumerate(ordered, 1)]


def _scanner_map(volumes: list[Volume], suffix: str) -> list[Output]:
    """The scanner writes the anatomical image first and the flip angle map second."""
    maps = [volume for volume in volumes if is_angle_map(volume)] or volumes[1:]
    if len(maps) != 1 or len(volumes) > 2:
        raise OpenQuestionError(
            'one anatomical image and one flip angle map are needed. Give other series role = "ignore"'
        )
    if (maps[0].get("FlipAngle") or 0) < LEAST_PREPARATION_ANGLE:
        raise OpenQuestionError(
            f"series {maps[0].series.number} lacks the preparation angle. Give it as FlipAngle in a rule"
        )
    return [Output(volume, {"acq": "famp" if volume in maps else "anat"}, suffix) for volume in volumes]


def _static(scan: Scan) -> list[Output]:
    ready = [volume for volume in scan.volumes if is_frequency_map(volume)]
    magnitudes, phases = [volume for volume in scan.part("mag") if volume not in ready], scan.part("phase")
    if len(ready) == 1 and magnitudes:
        return [Output(magnitudes[0], {}, "magnitude"), Output(ready[0], {}, "fieldmap", {"Units": "Hz"})]
    if not (len(magnitudes) in (1, 2) and 1 <= len(phases) <= len(magnitudes)):
        raise OpenQuestionError(
            'a B0 map needs one or two magnitudes and their phase. Export both, or give it role = "ignore"'
        )
    outputs = [Output(v, {}, f"magnitude{n}", {"EchoTime": v.need("EchoTime")}) for n, v in enumerate(magnitudes, 1)]
    if len(phases) == 2:
        return outputs + [Output(v, {}, f"phase{n}", {"EchoTime": v.need("EchoTime")}) for n, v in enumerate(phases, 1)]
    times = {}
    for n in (1, 2):
        stated = (
            magnitudes[n - 1].get("EchoTime")
            if len(magnitudes) == 2
            else seconds(scan.header.setting(f"alTE[{n - 1}]"), 1e6)
        )
        times[f"EchoTime{n}"] = phases[0].given.get(f"EchoTime{n}") or stated or phases[0].need(f"EchoTime{n}")
    return [*outputs, Output(phases[0], {}, "phasediff", times)]


def _split_measurements(scans: list[Scan], role: str) -> list[list[Scan]]:
    """Most measurements are one scan. Those of several end where a kind of image comes again."""
    kinds: dict[str, Callable[[Scan], object]] = {
        "TB1DAM": lambda scan: scan.first.get("FlipAngle"),
        "TB1AFI": lambda scan: scan.first.get("RepetitionTimeExcitation"),
    }
    groups: list[list[Scan]] = []
    for scan in scans:
        last = groups[-1] if groups and role not in ("TB1EPI", "B0") else []
        near = last and last[-1].grid == scan.grid and scan.number - last[-1].number <= NEIGHBOURS
        if role in kinds:
            joins = near and all(
                kinds[role](other) != kinds[role](scan) and len(other.part("mag")) == 1 for other in last
            )
        else:
            joins = near and len(last) == len(last[0].part("mag")) == 1 and not is_angle_map(last[0].first)
        if joins:
            last.append(scan)
        else:
            groups.append([scan])
    return groups


def _field_maps(scans: Sequence[Scan], role: str, repeats: str) -> list[FieldMap]:
    """The measurements of one kind. Of those repeated with no FLASH scan between them, one is kept."""
    readers: dict[str, Callable[[list[Volume]], list[Output]]] = {"TB1EPI": _epi, "TB1AFI": _afi, "TB1DAM": _dam}
    found = []
    for group in _split_measurements([scan for scan in scans if scan.role == role and not scan.skipped], role):
        volumes = [volume for scan in group for volume in scan.part("mag")]
        try:
            outputs = (
                _static(group[0])
                if role == "B0"
                else readers[role](volumes)
                if role in readers
                else _scanner_map(volumes, role)
            )
            found.append(FieldMap(group, outputs))
        except OpenQuestionError as question:
            for scan in group:
                scan.skip(str(question), failed=True)
    flash = [scan.number for scan in scans if scan.role in FLASH_ROLES]
    kept = []
    for same in group_by(found, lambda m: (m.scans[0].settings, sum(number < m.scans[0].number for number in flash))):
        kept.append(same.pop(0 if repeats == "first" else -1))
        for scan in (scan for other in same for scan in other.scans):
            scan.skip(f"series {kept[-1].scans[0].number} is the same measurement and was taken; see --repeats")
    for n, each in enumerate(kept, 1):
        for output in each.outputs if len(kept) > 1 else []:
            output.entities = {**output.entities, "run": str(n)}
    return kept


def _receive_outputs(scans: Sequence[Scan], run: Run) -> list[Output]:
    """Each contrast takes the calibration before it, or after it if the protocol calibrates afterwards."""
    outputs = []
    for coil in ("head", "body"):
        own = [scan for scan in scans if scan.role == coil and not scan.skipped]
        if not own:
            continue
        protocol = [s for s in scans if s.role in FLASH_ROLES and s.settings in {t.scan.settings for t in run.trains}]
        before = own[0].number < protocol[0].number
        chosen = [
            min(own, key=lambda s: ((s.number < train.scan.number) != before, abs(s.number - train.scan.number)))
            for train in run.trains
        ]
        named = len(set(chosen)) > 1 and all(train.name for train in run.trains)
        for scan, train in zip(chosen, run.trains, strict=True) if named else [(chosen[0], run.trains[0])]:
            entities = with_acquisition({**run.entities, "acq": coil + run.entities.get("acq", "")}, train.name * named)
            outputs.append(
                Output(scan.first, entities, "RB1COR", _timing(scan.first), train.outputs if named else run.outputs)
            )
        if len(set(chosen)) > 1 and (not named or len(set(chosen)) < len(chosen)):
            chosen[0].series[0].notes.append(f"Several contrasts share one {coil} coil scan; check IntendedFor.")
    return outputs


def _unlinked_receive_outputs(scans: Sequence[Scan]) -> list[Output]:
    outputs = []
    for coil in ("head", "body"):
        own = [scan for scan in scans if scan.role == coil and not scan.skipped]
        for n, scan in enumerate(own, 1):
            outputs.append(Output(scan.first, {"acq": coil} | ({"run": str(n)} if len(own) > 1 else {}), "RB1COR"))
    return outputs


def plan_fields(scans: Sequence[Scan], runs: Sequence[Run], repeats: str) -> list[Output]:
    """The files of fmap/. Each run is linked to the closest transmit map of the most preferred method."""
    maps = {role: _field_maps(scans, role, repeats) for role in (*TRANSMIT, "B0")}
    preferred = next((maps[role] for role in TRANSMIT if maps[role]), [])
    for n, run in enumerate(runs if preferred else []):
        closest = min(preferred, key=lambda each: each.distance([train.scan.number for train in run.trains]))
        peers = [other for other in runs if other.entities.get("acq") == run.entities.get("acq")]
        paired = len(peers) == len(preferred) > 1  # a map between two runs is equally close to both
        for output in (preferred[peers.index(runs[n])] if paired else closest).outputs:
            output.targets += run.outputs
    for n, epi in enumerate(maps["TB1EPI"] if maps["B0"] else []):
        closest = min(maps["B0"], key=lambda each: each.distance([epi.scans[0].number]))
        static = maps["B0"][n] if len(maps["B0"]) == len(maps["TB1EPI"]) else closest
        identifier = f"b0map{static.scans[0].number}"
        for output in static.outputs:
            output.targets += epi.outputs
            output.values["B0FieldIdentifier"] = identifier
        for output in epi.outputs:
            output.values["B0FieldSource"] = identifier
    receive = (
        [output for run in runs for output in _receive_outputs(scans, run)]
        if runs
        else _unlinked_receive_outputs(scans)
    )
    used = {output.volume.series for output in receive}
    for scan in (
        scan for scan in scans if scan.role in ("head", "body") and not scan.skipped and scan.series[0] not in used
    ):
        scan.skip("a receive calibration that belongs to none of the imported scans")
    return [output for kind in maps.values() for each in kind for output in each.outputs] + receive
