"""A job's transmit and receive fields: measured, registered and placed in the world of its maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_qmri.dataset.association import ReceiveScans
from bids_qmri.dataset.collections import field_strength
from bids_qmri.dataset.fieldmaps import StaticField, TransmitScans, Unwarping
from bids_qmri.dataset.loading import load_stack, load_volumes
from bids_qmri.errors import InputError
from bids_qmri.fields import static, transmit
from bids_qmri.fields.receive import sensitivity_ratio
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.register import Pyramid, can_register, random_points, register_rigid
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.models.transmit import BRAIN_T1_BY_TESLA
from bids_qmri.parallel import map_threads
from bids_qmri.quality.findings import Findings
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.participant.alignment import align

USUAL_MEDIAN = (0.85, 1.15)  # of the transmit field in a head, up to 3 T
LEAST_COVERAGE, FULL_COVERAGE = 0.5, 0.85


@dataclass(frozen=True)
class TransmitField:
    """The smooth field as a share of nominal, and its anatomical image if it has one."""

    b1: Image
    reference: Image | None


def _frequency(field: StaticField) -> tuple[Image, Image]:
    """The static field in Hz, and its magnitude image."""
    magnitude, *maps = load_volumes([field.magnitude, *field.maps])
    magnitude = resample(magnitude, maps[0].grid, fill=0)
    if field.echo_spacing is None:
        frequency = maps[0].with_data(maps[0].data * static.HERTZ_PER_UNIT[field.units])
    else:
        phases = [
            static.phase_in_radians(image, str(volume)).data for image, volume in zip(maps, field.maps, strict=True)
        ]
        difference = maps[0].with_data(phases[1] - phases[0] if len(phases) == 2 else phases[0])
        frequency = static.unwrapped_frequency(difference, magnitude, field.echo_spacing)
    return static.smooth_frequency(frequency, magnitude), magnitude


def _unwarp(raw: transmit.RawField, how: Unwarping, settings: Settings, findings: Findings) -> transmit.RawField:
    frequency, magnitude = _frequency(how.field)
    result, moving, transform = raw, Pyramid(magnitude), np.eye(4)
    # The second round registers to the images that the first has unwarped.
    for _ in range(1 if settings.no_coregistration else 2):
        if not settings.no_coregistration and result.reference:
            transform = align(Pyramid(result.reference), moving, "B0", findings)
        result = transmit.unwarped(raw, resample(frequency, raw.b1.grid, transform, fill=None), how.axis, how.seconds)
    findings.applied(
        "Unwarping", f"along {'ijk'[how.axis]}{'-' * (how.seconds < 0)}, readout {1000 * abs(how.seconds):.4g} ms"
    )
    findings.steps["unwarping"] = {}
    return result


def _measure(scans: TransmitScans, settings: Settings, findings: Findings) -> transmit.RawField:
    source = str(scans.volumes[0].file)
    if scans.method == "epi":
        stack, pairs = load_stack(scans.volumes), len(scans.angles)
        t1 = settings.b1_epi_t1 or BRAIN_T1_BY_TESLA.get(
            round(field_strength(scans.volumes[0].file) or 3), BRAIN_T1_BY_TESLA[3]
        )
        spin, stimulated = stack.with_data(stack.data[..., :pairs]), stack.with_data(stack.data[..., pairs:])
        findings.steps["b1_epi"] = {"pairs": pairs, "t1": t1}
        return transmit.measure_stimulated_echo(spin, stimulated, scans.angles, scans.times[0], t1, source)
    first, *others = load_volumes([*scans.volumes, *filter(None, [scans.reference])])
    findings.steps[f"b1_{scans.method}"] = {"angle": round(math.degrees(scans.angles[0]), 2)} if scans.angles else {}
    if scans.method == "afi":
        times = scans.times[0], scans.times[1]
        return transmit.measure_afi(first, resample(others[0], first.grid), scans.angles[0], times, source)
    if scans.method == "dam":
        return transmit.measure_double_angle(first, resample(others[0], first.grid), scans.angles[0], source)
    if scans.method == "map":
        raw, findings.quality["TransmitMapReadAs"] = transmit.measure_ready_map(first, source)
        return raw
    return transmit.measure_scanner_map(first, scans.method, scans.angles[0], others[0] if others else None)


def measure_transmit(scans: TransmitScans, settings: Settings, findings: Findings) -> TransmitField:
    """The transmit field where its own headers place it."""
    raw, (low, high) = _measure(scans, settings, findings), settings.b1_median_range
    if not low <= 100 * raw.median <= high:
        halved = " FlipAngle may be doubled: BIDS wants half the refocusing angle." * (
            scans.method == "epi" and raw.median < 1
        )
        raise InputError(
            f"{scans.volumes[0].file}: the transmit field's median is {100 * raw.median:.0f} % of nominal, outside "
            f"{low:g} to {high:g}.{halved} Check FlipAngle, the order of the images and their scale, or widen "
            "--b1-median-range."
        )
    findings.quality["TransmitMedianPercent"] = 100 * raw.median
    if (field_strength(scans.volumes[0].file) or 3) <= 3 and not USUAL_MEDIAN[0] < raw.median < USUAL_MEDIAN[1]:
        findings.warn(
            f"The transmit field (B1) has a median of {100 * raw.median:.0f} % of nominal, which is unusual. Check its "
            "scale: R1 goes with its square."
        )
    if scans.method == "epi":
        findings.omitted("Unwarping", "--no-unwarping" if settings.no_unwarping else "see the warning")
    if scans.unwarping:
        raw = _unwarp(raw, scans.unwarping, settings, findings)
    if not raw.weight.any():
        raise InputError(
            f"{scans.volumes[0].file}: no voxel of the transmit field is valid. Check its B0 map, or use "
            "--no-unwarping."
        )
    if scans.method == "map":
        findings.applied(
            "TransmitField",
            f"map, read as {findings.quality['TransmitMapReadAs']}, unsmoothed and placed by its header",
        )
        return TransmitField(transmit.smoothed(raw, 0), None)
    findings.applied("TransmitField", f"{scans.method}, smoothed by {settings.b1_fwhm:g} mm")
    findings.steps["b1_smoothing"] = {"fwhm": settings.b1_fwhm}
    return TransmitField(transmit.smoothed(raw, settings.b1_fwhm), raw.reference)


def _check_coverage(field: Image, head: Pyramid, source: object, findings: Findings) -> None:
    level = head.overview()
    if not (level.data > SIGNAL_SHARE).any():
        return
    points = random_points(level.with_data(level.data > SIGNAL_SHARE), 5000)
    coverage = np.isfinite(sample(field, points, 0)).mean()
    if coverage < LEAST_COVERAGE:
        raise InputError(
            f"{source} does not overlap the images enough: it covers {coverage:.0%} of them. Check that it belongs to "
            "them (IntendedFor), or go without it by --b1 or --rb1."
        )
    if coverage < FULL_COVERAGE:
        findings.warn(f"{source} covers only {coverage:.0%} of the images; beyond it the field is extrapolated.")


def place_transmit(
    field: TransmitField, scans: TransmitScans, head: Pyramid, settings: Settings, findings: Findings
) -> TransmitField:
    """The field moved into the world of `head`, with which it moved between the scans."""
    _check_coverage(field.b1, head, scans.volumes[0].file, findings)
    if field.reference is None or settings.no_coregistration:
        return field
    back = np.linalg.inv(align(head, Pyramid(field.reference), "TB1", findings))
    return TransmitField(field.b1.moved(back), field.reference.moved(back))


def measure_receive(scans: ReceiveScans, head: Pyramid, settings: Settings, findings: Findings) -> Sequence[Image]:
    """Each contrast's sensitivity in the scanner's world, where the coil stays; if relative, in that of `head`."""
    images = dict(zip(scans.all_volumes, load_volumes(scans.all_volumes), strict=True))
    first, distinct = images[scans.pairs[0].head], list(dict.fromkeys(scans.pairs))
    for pair in distinct:
        _check_coverage(images[pair.head], head, pair.head, findings)

    def in_register(fixed: Image, moving: Image) -> Image:
        if settings.no_coregistration or moving is fixed or not can_register(fixed.grid, moving.grid):
            return moving
        return moving.moved(np.linalg.inv(register_rigid(fixed, moving).transform))

    def ratio(index: int) -> Image:
        pair = distinct[index]
        scan = images[pair.head]
        if pair.body:
            return sensitivity_ratio(scan, in_register(scan, images[pair.body]), settings.rb1_fwhm, str(pair.head))
        return sensitivity_ratio(in_register(first, scan), first, settings.rb1_fwhm, str(pair.head))

    ratios = dict(zip(distinct, map_threads(ratio, range(len(distinct))), strict=True))
    findings.applied("ReceiveField", f"{scans.mode}, smoothed by {settings.rb1_fwhm:g} mm")
    findings.steps[f"rb1_{scans.mode.replace('-', '_')}"] = {"fwhm": settings.rb1_fwhm}
    if scans.mode == "relative" and not settings.no_coregistration:
        back = np.linalg.inv(align(head, Pyramid(first), "RB1", findings))
        return [ratios[pair].moved(back) for pair in scans.pairs]
    return [ratios[pair] for pair in scans.pairs]
