"""Grey matter, white matter and CSF with partial volume, from any co-registered channels of one head."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_qmri.anatomy.normalise import UPPER_BRAIN_MM, NoBrainError, inflated, normalise, upper_surface
from bids_qmri.anatomy.priors import class_priors
from bids_qmri.anatomy.template import TISSUES, WORKING_VOXEL_MM, Template, default_template
from bids_qmri.errors import InputError
from bids_qmri.imaging.image import Grid, Image, bounding_box
from bids_qmri.imaging.morphology import dilate, erode, fill_holes, largest_component
from bids_qmri.imaging.resample import resample, sample
from bids_qmri.imaging.smooth_field import SplineField
from bids_qmri.imaging.warp import Warp, transform_points, volume_change
from bids_qmri.models.tissue_mixture import CSF, GM, OTHER, WM, TissueMixture
from bids_qmri.parallel import map_chunks

REGION_MM = 7.0  # beyond the template's brain
FIT_VOXELS = 100_000
LOW_DISCREPANCY = 1.2207440846 ** -np.arange(1.0, 4)  # spreads a sample evenly over three dimensions
FIT_ROUNDS = 24
MRF_SWEEPS = 3
VOXELS_PER_CHUNK = 1 << 14
KNOTS_PER_FWHM = 1.5
# Dice of white matter with the template's after the warp: below the first there is no brain, below the second a doubt.
NO_BRAIN_DICE, DOUBTFUL_DICE = 0.62, 0.74
HOPELESS_DICE = 0.5  # up to which no better warp would help
MOST_BARE_WHITE_MATTER = 0.06
INFLATIONS = 2
PLAUSIBLE_LITRES = (0.7, 1.8)


@dataclass(frozen=True)
class SegmentationOptions:
    """`gaussians` are those of GM, WM, CSF and the rest.

    `priors` (GM, WM, CSF) lie in MNI space, `mask` in the subject's.
    """

    gaussians: tuple[int, ...] = (1, 1, 1, 4)
    bias_fwhm: float = 60.0
    mrf: float = 1.0
    cleanup: str = "light"
    priors: tuple[Image, ...] = ()
    mask: Image | None = None
    registration: str = "builtin"


def volumes_ml(fractions: Mapping[str, Image]) -> dict[str, float]:
    """The volume of each tissue."""
    return {name: float(p.data.sum(dtype=float)) * p.grid.voxel_volume / 1000 for name, p in fractions.items()}


@dataclass(frozen=True)
class Segmentation:
    """Tissue fractions and the brain mask on the channels' grid, the warp from MNI space, and how far to trust them.

    `bare_white_matter` is the share of the upper brain's surface that is white matter, as where cortex was cut off.
    """

    probabilities: dict[str, Image]
    brain_mask: Image
    warp: Warp
    template_dice: float
    brain_coverage: float
    bare_white_matter: float
    warnings: tuple[str, ...] = ()
    registration: str = "builtin"  # the method that made the warp

    def volumes_ml(self) -> dict[str, float]:
        return volumes_ml(self.probabilities)

    def labels(self) -> Image:
        """1 for GM, 2 for WM, 3 for CSF and 0 outside the brain mask."""
        grey, white, fluid = (self.probabilities[tissue].data for tissue in TISSUES)
        labels = np.where(fluid > np.maximum(grey, white), np.uint8(3), 1 + (white > grey).astype(np.uint8))
        return self.brain_mask.with_data(labels * (self.brain_mask.data & (grey + white + fluid > 0.5)))


@dataclass(frozen=True)
class _Region:
    """The voxels in and around the brain. `mask` is cropped to `box`; the arrays have one column per voxel."""

    box: tuple[slice, ...]
    mask: Image
    points: np.ndarray
    values: np.ndarray
    log_priors: np.ndarray


def _select_region(channels: Sequence[Image], warp: Warp, template: Template, user_mask: Image | None) -> _Region:
    grid, atlas = channels[0].grid, class_priors(template)
    coarse = grid.with_voxel_size(np.maximum(grid.voxel_size, WORKING_VOXEL_MM))
    distance = warp.to_subject(atlas.with_data(atlas.data[..., -1]), coarse, fill=2 * REGION_MM)
    inside = resample(distance, grid, order=0, fill=None).data < REGION_MM
    if user_mask is not None:
        inside &= dilate(resample(user_mask, grid, fill=0).data > 0.5)
    for channel in channels:
        inside &= np.isfinite(channel.data)
    if inside.sum() < 1000:
        raise NoBrainError("hardly a voxel lies where the brain should be")
    box = bounding_box(inside)
    mask = Image(np.ascontiguousarray(inside[box]), grid.cropped(box).affine)
    points = transform_points(mask.affine, np.argwhere(mask.data).astype(np.float32))
    priors = sample(atlas.with_data(atlas.data[..., :-1]), warp.template_points(points), fill=None)
    values = np.stack([channel.data[box][mask.data] for channel in channels])
    return _Region(box, mask, points, values, np.log(np.ascontiguousarray(priors.T)))


def _fit_mixture(region: _Region, options: SegmentationOptions) -> tuple[TissueMixture, np.ndarray]:
    """The mixture, and the region's values freed of bias and scaled to white matter."""
    # A hash of each voxel's index picks the sample, so that a slightly different region keeps nearly the same one.
    voxels = np.argwhere(region.mask.data) + np.array([part.start for part in region.box])
    chosen = np.flatnonzero(voxels @ LOW_DISCREPANCY % 1 < FIT_VOXELS / len(voxels))
    raw, log_priors = region.values[:, chosen], region.log_priors[:, chosen]
    priors, points = np.exp(log_priors), region.points[chosen]
    white = priors[WM] > 0.8 * priors[WM].max()
    levels = np.median(raw[:, white], axis=1)
    if not (levels > 0).all():
        raise NoBrainError("there is no signal where white matter should be")
    spline = SplineField(
        region.mask.grid.with_voxel_size(5.0), (options.bias_fwhm or 200) / KNOTS_PER_FWHM, stiffness=1e-3
    )
    cells = spline.cells(points)
    log_bias = [Image(np.full((1, 1, 1), np.log(level), np.float32), np.eye(4)) for level in levels]

    def corrected(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.clip(values * np.exp(-np.stack([sample(field, where, fill=None) for field in log_bias])), -0.3, 3)

    logs = np.log(np.maximum(raw, 0.05 * levels[:, None]))
    if options.bias_fwhm:
        log_bias = [spline.fit_samples(cells, each, white.astype(float)) for each in logs]
    values = corrected(raw, points)
    mixture = TissueMixture.from_priors(values, priors, options.gaussians)
    for number in range(FIT_ROUNDS):
        posterior = mixture.posterior(values, log_priors)
        mixture = mixture.refitted(values, posterior, priors)
        if options.bias_fwhm and number % 3 == 1:
            states = (mixture.fractions[:, [GM, WM]] == 1).any(1)
            for c, each in enumerate(logs):
                means = np.maximum(mixture.means[states, c], 0.05)
                weights = posterior[states] * (means**2 / mixture.covariances[states, c, c])[:, None]
                total = weights.sum(0) + 1e-9
                log_bias[c] = spline.fit_samples(cells, each - np.log(means) @ weights / total, total)
            values = corrected(raw, points)
    return mixture, corrected(region.values, region.points)


def _classify(region: _Region, mixture: TissueMixture, values: np.ndarray, mrf: float) -> np.ndarray:
    """Fractions (x, y, z, 4) of GM, WM, CSF and the rest, by mean-field sweeps over the six neighbours."""
    padded = np.pad(region.mask.data, 1)
    where, size = np.flatnonzero(padded), region.mask.grid.voxel_size
    fractions = np.zeros((padded.size, 4), np.float32)
    fractions[:, OTHER] = 1
    closeness = (1 / size / (2 / size).sum()).astype(np.float32)
    coupling = 5 * mrf / size.mean()  # larger voxels resemble their neighbours less

    def update(start: int, stop: int, coupled: bool) -> np.ndarray:
        here, neighbours = where[start:stop], None
        if coupled:
            pairs = (fractions.take(here - step, 0) + fractions.take(here + step, 0) for step in padded.strides)
            neighbours = np.add.reduce([weight * pair for weight, pair in zip(closeness, pairs, strict=True)]).T
        posterior = mixture.posterior(values[:, start:stop], region.log_priors[:, start:stop], neighbours, coupling)
        return posterior.T @ mixture.tissues

    for sweep in range(1 + MRF_SWEEPS if mrf else 1):
        parts = map_chunks(lambda start, stop: update(start, stop, sweep > 0), len(where), VOXELS_PER_CHUNK)  # noqa: B023
        fractions[where] = np.concatenate(parts)
    return fractions.reshape(*padded.shape, 4)[1:-1, 1:-1, 1:-1]


def _clean_up(fractions: np.ndarray, voxel_mm: float, cleanup: str) -> tuple[list[np.ndarray], np.ndarray]:
    """GM, WM and CSF without the sheets and islands that are not brain, and the brain mask."""
    grey, white, fluid = (np.ascontiguousarray(fractions[..., index]) for index in (GM, WM, CSF))

    def steps(mm: float) -> int:
        return max(1, round(mm / voxel_mm))

    solid = grey + white > 0.5
    if cleanup != "none":
        thinness = steps(1.5 if cleanup == "light" else 3.0)
        core = largest_component(erode(solid, thinness) | (white > 0.5) & erode(solid))
        solid = dilate(core, thinness + steps(2.0 if cleanup == "light" else 1.0), within=solid)
    margin = steps(4.0)
    hull = fill_holes(erode(dilate(np.pad(solid, margin + 1), margin), margin))[(slice(margin + 1, -margin - 1),) * 3]
    if cleanup != "none":
        kept = dilate(solid) | erode(hull, margin)
        grey, white = grey * kept, white * kept
    brain = dilate(hull, steps(3.0), within=grey + white + fluid > 0.5)
    near = dilate(brain)
    return [np.where(near & (each > 1e-3), np.minimum(each, 1), 0) for each in (grey, white, fluid)], brain


def _bare_share(parts: Sequence[np.ndarray], grid: Grid, warp: Warp) -> float:
    """The share of the upper brain's surface at which white matter meets what is not brain."""
    inside = parts[GM] + parts[WM] + parts[CSF] > 0.5
    surface = np.argwhere(inside & ~erode(inside))
    surface = surface[transform_points(np.linalg.inv(warp.affine) @ grid.affine, surface)[:, 2] > UPPER_BRAIN_MM]
    return float((parts[WM][tuple(surface.T)] > 0.5).sum() / max(len(surface), 1))


def _folds(warp: Warp) -> bool:
    return bool(volume_change(warp.forward).data.min() <= 0)


def _checked(result: Segmentation) -> Segmentation:
    """Refuse a result that is no brain, and note whatever else is doubtful."""
    if not result.template_dice >= NO_BRAIN_DICE:
        raise NoBrainError(f"its white matter does not resemble the template's (Dice {result.template_dice:.2f})")
    volumes = result.volumes_ml()
    warnings = list(result.warnings)
    litres = (volumes["GM"] + volumes["WM"]) / 1000
    if result.template_dice < DOUBTFUL_DICE:
        warnings.append(
            f"White matter matches the template poorly (Dice {result.template_dice:.2f}). Look at the outlines."
        )
    if result.bare_white_matter > MOST_BARE_WHITE_MATTER:
        warnings.append(
            f"{result.bare_white_matter:.0%} of the upper brain's surface is white matter, so cortex may be cut off. "
            "Look at the outlines."
        )
    if result.brain_coverage < 0.97:
        warnings.append(f"The images cover {result.brain_coverage:.0%} of the brain, so tissue volumes are too small.")
    elif not PLAUSIBLE_LITRES[0] < litres < PLAUSIBLE_LITRES[1]:
        warnings.append(
            f"Grey and white matter come to {litres:.2f} litres, unusual in an adult. Look at the outlines."
        )
    if not 0.7 < volumes["GM"] / volumes["WM"] < 2.8:
        warnings.append(
            f"There is {volumes['GM'] / volumes['WM']:.1f} times as much grey as white matter. Look at the outlines."
        )
    if _folds(result.warp):
        warnings.append("The warp to the template folds over. Look at the alignment.")
    return replace(result, warnings=tuple(warnings))


def dice(first: np.ndarray, second: np.ndarray) -> float:
    """The overlap of two masks."""
    return float(2 * (first & second).sum() / max(first.sum() + second.sum(), 1))


def _segment_with(
    warp: Warp, channels: Sequence[Image], template: Template, options: SegmentationOptions
) -> tuple[Segmentation, np.ndarray]:
    """The segmentation under one warp, and where the template's surface has white matter."""
    grid, region = channels[0].grid, _select_region(channels, warp, template, options.mask)
    mixture, values = _fit_mixture(region, options)
    parts, brain = _clean_up(
        _classify(region, mixture, values, options.mrf), float(grid.voxel_size.mean()), options.cleanup
    )
    allowed = np.True_ if options.mask is None else resample(options.mask, region.mask.grid, fill=0).data > 0.5

    def uncropped(part: np.ndarray) -> Image:
        whole = np.zeros(grid.shape, part.dtype)
        whole[region.box] = part * allowed
        return Image(whole, grid.affine)

    probabilities = {tissue: uncropped(part) for tissue, part in zip(TISSUES, parts, strict=True)}
    in_subject = warp.subject_points(template.brain.grid)
    seen, white = np.isfinite(sample(channels[0], in_subject, 0)), sample(probabilities["WM"], in_subject, fill=0) > 0.5
    overlap, surface = dice(white, (template.priors["WM"].data > 0.5) & seen), upper_surface(template) & seen
    coverage, bare = float(seen[template.brain.data > 0.5].mean()), _bare_share(parts, region.mask.grid, warp)
    return Segmentation(probabilities, uncropped(brain), warp, overlap, coverage, bare), white & surface


def _warp_and_segment(
    channels: Sequence[Image], options: SegmentationOptions, affine: np.ndarray | None = None
) -> Segmentation:
    """The segmentation under a warp by `options.registration`, widened where it cuts off cortex."""
    template = default_template()
    warp = normalise(channels[0], template, affine, options.registration)
    if options.priors:
        own = (resample(prior, template.brain.grid, fill=0) for prior in options.priors)
        template = replace(template, priors=dict(zip(TISSUES, own, strict=True)))
    result, bare = _segment_with(warp, channels, template, options)
    for _ in range(INFLATIONS):
        if result.bare_white_matter < MOST_BARE_WHITE_MATTER or result.template_dice < NO_BRAIN_DICE:
            break
        wider, bare = _segment_with(inflated(result.warp, template, bare), channels, template, options)
        if wider.bare_white_matter > 0.7 * result.bare_white_matter:  # the images end there, or show no cortex
            break
        result = wider
    return replace(result, registration=options.registration)


def _second_try(first: Segmentation, channels: Sequence[Image], options: SegmentationOptions) -> Segmentation:
    """The better of a doubtful segmentation and one under ANTs' warp, with a warning that says which."""
    fault = "folds over" if _folds(first.warp) else f"matches white matter poorly (Dice {first.template_dice:.2f})"
    try:
        second = _warp_and_segment(channels, replace(options, registration="ants"), first.warp.affine)
    except InputError as error:
        return replace(first, warnings=(f"Our own warp {fault}, and the second try failed: {error}",))
    if (not _folds(second.warp), second.template_dice) > (not _folds(first.warp), first.template_dice):
        return replace(second, warnings=(f"Our own warp {fault}, so ANTs' SyN was used instead.",))
    return replace(first, warnings=(f"Our own warp {fault}; ANTs' SyN was tried too, and did no better.",))


def segment_head(channels: Sequence[Image], options: SegmentationOptions | None = None) -> Segmentation:
    """Segment images on one grid, such as a T1w image, or R1 and MTsat with the air set to zero.

    The first channel guides the warp to the template. NaN marks what was not imaged. Raises NoBrainError.
    """
    options = options or SegmentationOptions()
    result = _warp_and_segment(channels, options)
    doubtful = HOPELESS_DICE < result.template_dice < DOUBTFUL_DICE or _folds(result.warp)
    if doubtful and options.registration == "builtin":
        result = _second_try(result, channels, options)
    return _checked(result)
