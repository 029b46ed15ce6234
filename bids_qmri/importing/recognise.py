"""What each scan is, from its parameters, and whether it is whole."""

import math
import re
from collections.abc import Sequence

from bids_qmri.dataset.collections import group_by
from bids_qmri.dicom.parameters import repetition_times, spin_stimulated_echo
from bids_qmri.importing.rules import CONTRASTS
from bids_qmri.importing.scans import NEIGHBOURS, Scan, Volume

FLASH_ROLES = ("FLASH", *CONTRASTS)
LONGEST_FLASH_TR, SHORTEST_DAM_TR = 0.15, 1.0  # seconds
_NOT_SPOILED = re.compile(r"tfi|trufi|ssfp|fiesta|ciss|b-?ffe|t2ffe|tfl|tfe|^\*?(de|ci|ps)[23]d|epi|epf")


def _sequence(scan: Scan) -> str:
    """The sequence's name and file, which no operator types."""
    values = scan.first.image.values
    names = (values.get("SequenceName"), scan.header.sequence, scan.header.protocol.get("tsequencefilename"))
    return " ".join(str(name) for name in names if name).lower()


def _is_named(scan: Scan, pattern: str) -> bool:
    return bool(re.search(pattern, " ".join(scan.series[0].names), re.IGNORECASE))


def is_angle_map(volume: Volume) -> bool:
    return "FLIP ANGLE MAP" in volume.words or "flip angle map" in volume.image.header.text("ImageComments").lower()


def is_frequency_map(volume: Volume) -> bool:
    return "FIELDMAPHZ" in volume.words or (volume.image.part != "mag" and volume.get("Units") == "Hz")


def _is_gradient_echo(scan: Scan) -> bool:
    """Spoiled and unprepared. Research sequences call themselves RM."""
    values = scan.first.image.values
    kinds = set(re.split(r"[\\_ ]", str(values.get("ScanningSequence", ""))))
    gradient = "GR" in kinds or ("RM" in kinds and bool(re.search("fl3d|fl2d|gre|flash", _sequence(scan))))
    prepared = (
        kinds & {"IR", "EP", "SE"} or values.get("InversionTime") or _NOT_SPOILED.search(_sequence(scan).split("\\")[0])
    )
    return gradient and not prepared and "DERIVED" not in scan.first.words


def _by_itself(scan: Scan) -> str | None:
    sequence, magnitudes = _sequence(scan), scan.part("mag")
    echoes, repetition_time = (
        len({volume.echo for volume in magnitudes}),
        scan.first.get("RepetitionTimeExcitation") or 0,
    )
    if _is_named(scan, "locali[sz]er|scout|survey"):
        return None
    if "rf_map" in sequence:
        return "TB1RFM"
    if re.search("tfl_?b1_?map", sequence) or ("tfl" in sequence and any(map(is_angle_map, scan.volumes))):
        return "TB1TFL"
    unknown_pairs = echoes == 2 and len(magnitudes) >= 6 and not scan.first.image.values.get("FlipAngle")
    if spin_stimulated_echo(scan.header) or re.search("seste|b1epi|b1sev", sequence) or unknown_pairs:
        return "TB1EPI"
    two_times = (
        repetition_times(scan.header) or len({volume.get("RepetitionTimeExcitation") for volume in magnitudes}) == 2
    )
    says_afi = re.search("(?<![a-z])afi", sequence) or _is_named(scan, "(?<![a-z])afi(?![ac-z])")
    if len(magnitudes) == 2 and repetition_time < SHORTEST_DAM_TR and (two_times or says_afi):
        return "TB1AFI"
    if re.search("fm2d|field_?map", sequence) or any(map(is_frequency_map, scan.volumes)):
        return "B0"
    if not _is_gradient_echo(scan):
        return None
    if repetition_time <= LONGEST_FLASH_TR and scan.first.get("MRAcquisitionType") != "2D" and min(scan.grid[0]) > 1:
        return "FLASH"
    return "B0" if echoes == 2 and scan.part("phase") else "FLASH" if echoes > 2 else None


def _has_body_coil(scan: Scan) -> bool:
    """By the receive coil, or by the scan's name where the header does not give the coil."""
    coils = [scan.header.text(key) for key in ("ReceiveCoilName", "ImaCoilString", "CoilString")]
    coils += [
        str(scan.header.protocol.get("scoilselectmeas.arxcoilselectdata[0].aslist[0].scoilelementid.tcoilid", ""))
    ]
    if any(coils):
        return any(re.fullmatch(r"(q-?)?body( ?coil)?|([ct]:)?bc", coil, re.IGNORECASE) for coil in coils)
    return _is_named(scan, "body|(?<![a-z])bc(?![a-z])")


def _find_receive_scans(scans: Sequence[Scan], free: Sequence[Scan]) -> None:
    """Scans that were made alike with the body coil and another, or that are coarse and named for it."""
    flash = [scan for scan in scans if scan.role in (*FLASH_ROLES, "head", "body")]
    finest = min((math.prod(scan.grid[1]) for scan in flash), default=0)
    for alike in group_by(flash, lambda scan: (scan.settings[1:], scan.first.echo, len(scan.part("mag")))):
        both = len({_has_body_coil(scan) for scan in alike}) == 2
        repeated = len(alike) > 1 and not any(scan.first.get("MTState") for scan in alike)
        for scan in (scan for scan in alike if scan in free and not scan.first.get("MTState")):
            coarse = math.prod(scan.grid[1]) > 4 * finest
            named = _is_named(scan, "sens(?!e)|smap|rb1") and (coarse or len(scan.part("mag")) == 1)
            if both or named or (coarse and repeated and len(scan.part("mag")) == 1):
                scan.role = "body" if _has_body_coil(scan) else "head"


def _find_companions(scans: Sequence[Scan]) -> None:
    """The anatomical image beside a flip angle map, and pairs of long-TR images at a single and a double angle."""
    for scan in (scan for scan in scans if scan.role is None):
        for other in (
            other for other in scans if abs(other.number - scan.number) <= NEIGHBOURS and other.grid == scan.grid
        ):
            if other.role == "TB1TFL" and other.settings[0] == scan.settings[0]:
                scan.role = other.role
    slow = [
        scan
        for scan in scans
        if scan.role in (None, "TB1DAM") and len(scan.part("mag")) == 1 and not scan.first.get("InversionTime")
        and (scan.first.get("RepetitionTimeExcitation") or 0) >= SHORTEST_DAM_TR and scan.first.get("FlipAngle")
    ]  # fmt: skip
    for alike in group_by(
        slow, lambda s: (s.grid, s.first.echo, s.first.get("RepetitionTimeExcitation"), _sequence(s))
    ):
        for scan in alike:
            ratios = [other.first.get("FlipAngle") / scan.first.get("FlipAngle") for other in alike]
            if any(math.isclose(max(ratio, 1 / ratio), 2, rel_tol=0.01) for ratio in ratios):
                scan.role = "TB1DAM"


def _shortfall(scan: Scan, scans: Sequence[Scan]) -> str | None:
    """What a scan lacks, by its own protocol or by another scan of the same protocol."""
    header, magnitudes = scan.header, scan.part("mag")
    echoes = group_by(magnitudes, lambda volume: volume.echo)
    slices = [volume.image.shape[2] for volume in scan.volumes]
    alike = [
        other
        for other in scans
        if other.settings == scan.settings and other.grid[1] == scan.grid[1] and other.role == scan.role
    ]
    planned = header.setting(
        "sKSpace.lImagesPerSlab" if header.text("MRAcquisitionType") == "3D" else "sSliceArray.lSize"
    )
    expected = max(planned or header.number("NumberOfSlicesMR") or max(other.grid[0][2] for other in alike), *slices)
    if min(slices) < expected:
        return f"{min(slices)} of {expected:g} slices"
    if scan.role in FLASH_ROLES:
        same_state = [other for other in alike if other.first.get("MTState") == scan.first.get("MTState")]
        expected = header.setting("lContrasts") or max(len({v.echo for v in other.part("mag")}) for other in same_state)
        return f"{len(echoes)} of {expected:g} echoes" if len(echoes) < expected else None
    if scan.role == "TB1EPI":
        expected = 2 * max((header.setting("lRepetitions") or 0) + 1, *map(len, echoes))
        return f"{len(magnitudes)} of {expected:g} images" if len(magnitudes) < expected else None
    return None


def recognise(scans: Sequence[Scan]) -> None:
    """Give each scan that no rule has named its role, and skip those that have none or are incomplete."""
    usable = [scan for scan in scans if not scan.skipped]
    free = [scan for scan in usable if scan.role is None]
    for scan in free:
        scan.role = _by_itself(scan)
    _find_receive_scans(usable, free)
    _find_companions(usable)
    for scan in usable:
        if scan.role is None:
            scan.skip("not recognised as qMRI")
        elif not scan.accept_incomplete and (lacking := _shortfall(scan, usable)):
            scan.skip(f"incomplete, with {lacking}", failed=True)
    for scan in (scan for scan in scans if scan.failed):
        if again := [
            s
            for s in usable
            if not s.skipped
            and s.number > scan.number
            and scan.volumes
            and s.settings == scan.settings
            and s.first.image.part == scan.first.image.part
        ]:
            scan.skip(f"{scan.skipped}; repeated as series {again[0].number}")
