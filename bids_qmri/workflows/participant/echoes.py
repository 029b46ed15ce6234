"""A collection's echoes: read, denoised, corrected for the receive field, registered, and fitted slab by slab."""

from dataclasses import dataclass

import numpy as np

from bids_qmri.dataset.collections import group_by
from bids_qmri.dataset.jobs import MapJob
from bids_qmri.dataset.loading import load_stack
from bids_qmri.errors import InputError
from bids_qmri.fields.static import phase_in_radians
from bids_qmri.imaging.foreground import SIGNAL_SHARE
from bids_qmri.imaging.image import Grid, Image
from bids_qmri.imaging.register import Pyramid, can_register, random_points, register_rigid, rigid_parameters
from bids_qmri.imaging.resample import noise_share, resample, sample
from bids_qmri.models.decay import decay_errors, fit_decay, without_averaging_bias
from bids_qmri.models.multiparameter import VOXELS_PER_CHUNK, FitOptions, Weighting, collect_chunks, fit_voxels
from bids_qmri.parallel import map_threads
from bids_qmri.progress import step
from bids_qmri.quality.findings import Findings
from bids_qmri.settings.app import Settings
from bids_qmri.workflows.participant.alignment import align
from bids_qmri.workflows.participant.field_maps import measure_receive


@dataclass(frozen=True)
class Scan:
    """One contrast as acquired. `transform` takes the maps' world to its own; `sensitivity` lies in the maps' world."""

    weighting: Weighting
    echoes: Image
    transform: np.ndarray
    sensitivity: Image | None = None
    noise_sd: Image | None = None  # before denoising
    lost_variance: float = 0.0  # of the noise, by interpolation

    def corrected(self, grid: Grid) -> tuple[np.ndarray, np.ndarray | None]:
        """The echoes (echoes, voxels) and their noise on a grid: interpolated once, and divided by the sensitivity."""
        echoes = resample(self.echoes, grid, self.transform, order=3).data.reshape(-1, self.weighting.echo_count).T
        gain = resample(self.sensitivity, grid, fill=None).data.ravel() if self.sensitivity else np.float32(1)
        noise = resample(self.noise_sd, grid, self.transform).data.ravel() / gain if self.noise_sd else None
        echoes = np.ascontiguousarray(echoes)
        return (without_averaging_bias(echoes, self.lost_variance) if self.lost_variance else echoes) / gain, noise


def _denoise(stacks: list[Image], job: MapJob, settings: Settings, findings: Findings) -> list[Image | None]:
    """Denoise in place, pooling the contrasts that have one matrix size. Returns the noise of each."""
    from bids_qmri.models.denoise import lcpca, mppca

    noise: list[Image | None] = [None] * len(stacks)
    for members in group_by(range(len(stacks)), lambda index: stacks[index].grid.shape):
        parts = [stacks[index].data for index in members]
        if job.with_phase:
            phases = (job.collection.contrasts[index].phases for index in members)
            radians = (phase_in_radians(load_stack(volumes), str(volumes[0])).data for volumes in phases)
            parts = [part * np.exp(1j * phase, dtype=np.complex64) for part, phase in zip(parts, radians, strict=True)]
        result = (mppca if settings.denoise == "mppca" else lcpca)(
            np.concatenate(parts, -1), window=settings.denoise_window
        )
        for index, part in zip(
            members, np.split(result.data, np.cumsum([p.shape[3] for p in parts])[:-1], -1), strict=True
        ):
            stacks[index].data[...] = part
            noise[index] = stacks[index].with_data(result.noise_sd)
    kind = "magnitude and phase" if job.with_phase else "magnitude"
    findings.applied("Denoising", f"{settings.denoise} on {kind}")
    findings.steps[settings.denoise] = {"window": settings.denoise_window, "kind": kind}
    return noise


def echo_mean(stack: Image) -> Image:
    count = stack.data.shape[3]
    return stack.with_data(
        (stack.data.reshape(-1, count) @ np.full(count, 1 / count, np.float32)).reshape(stack.grid.shape)
    )


def _note_uncorrected_motion(heads: list[Pyramid], names: list[str], findings: Findings) -> None:
    for head, name in zip(heads[1:], names[1:], strict=True):
        if can_register(heads[0].grid, head.grid):
            shift, turn = rigid_parameters(register_rigid(heads[0], head).transform, heads[0].centre())
            mm = np.linalg.norm(shift) + 50 * np.linalg.norm(turn)  # at 50 mm from the centre
            if mm > heads[0].grid.voxel_size.min() / 2:
                findings.warn(
                    f"{name} is misregistered by about {mm:.1f} mm, which --no-coregistration leaves in the maps."
                )


def variance_lost(weighting: Weighting, stack: Image, head: Pyramid, grid: Grid, transform: np.ndarray) -> float:
    """The noise variance of a scan's echoes, times the share of it that interpolation onto `grid` averages away."""
    level = head.overview()
    if weighting.echo_count < 4 or not (level.data > 2 * SIGNAL_SHARE).any():
        return 0.0
    lost = (
        1
        - noise_share(
            stack.grid, Grid(tuple(-(-n // 7) for n in grid.shape), grid.affine * [7, 7, 7, 1]), transform
        ).mean()
    )
    echoes = sample(stack, random_points(level.with_data(level.data > 2 * SIGNAL_SHARE), 5000), 0).T
    scatter = decay_errors(echoes, [weighting.echo_times], fit_decay(echoes, [weighting.echo_times])).residual_sd
    return float(lost * np.nanmedian(scatter) ** 2) if np.isfinite(scatter).any() else 0.0


def prepare_scans(job: MapJob, settings: Settings, findings: Findings) -> tuple[list[Scan], list[Pyramid]]:
    """The scans, and the mean image of each for registration and display."""
    protocol, names = job.collection.protocol, [contrast.name for contrast in job.collection.protocol]
    with step(f"{job.name}: reading {len(job.collection.volumes)} images"):
        stacks = [load_stack(contrast.echoes) for contrast in job.collection.contrasts]
    for stack, contrast in zip(stacks, job.collection.contrasts, strict=True):
        if not (stack.data[..., 0] > 0).any():
            raise InputError(f"{contrast.echoes[0]} has no signal. Convert the series again.")
    noise: list[Image | None] = [None] * len(stacks)
    findings.omitted("Denoising", "not asked for (--denoise)")
    if settings.denoise != "none":
        with step(f"{job.name}: denoising"):
            noise = _denoise(stacks, job, settings, findings)
    with step(f"{job.name}: registering the contrasts"):
        heads = map_threads(lambda stack: Pyramid(echo_mean(stack)), stacks)
        transforms = [np.eye(4) for _ in stacks]
        if settings.no_coregistration or len(stacks) == 1:
            findings.omitted("Coregistration", "--no-coregistration" if len(stacks) > 1 else "there is one contrast")
            if not settings.maps_only:
                _note_uncorrected_motion(heads, names, findings)
        else:
            transforms[1:] = [align(heads[0], heads[index], names[index], findings) for index in range(1, len(stacks))]
            if can_register(*(head.grid for head in heads)):
                findings.applied("Coregistration", f"rigid, to {names[0]}")
                findings.steps["coregistration"] = {"reference": names[0]}
            else:
                findings.omitted("Coregistration", "the images are too thin")
    sensitivities: list[Image | None] = [None] * len(stacks)
    findings.omitted(
        "ReceiveField", "--rb1 none" if settings.rb1 == "none" else "no usable RB1COR scans belong to the images"
    )
    if job.receive:
        with step(f"{job.name}: receive field ({job.receive.mode})"):
            fields = zip(measure_receive(job.receive, heads[0], settings, findings), transforms, strict=True)
            sensitivities = [f if job.receive.mode == "relative" else f.moved(np.linalg.inv(t)) for f, t in fields]
    lost = [variance_lost(protocol[n], stacks[n], heads[n], stacks[0].grid, transforms[n]) for n in range(len(stacks))]
    return [Scan(*parts) for parts in zip(protocol, stacks, transforms, sensitivities, noise, lost, strict=True)], heads


def _slab(grid: Grid, start: int, stop: int) -> Grid:
    return grid.cropped((slice(start, stop), *(slice(0, count) for count in grid.shape[1:])))


def _planes_per_chunk(grid: Grid) -> int:
    return max(1, VOXELS_PER_CHUNK // (grid.shape[1] * grid.shape[2]))


def fit_scans(scans: list[Scan], b1: Image | None, options: FitOptions) -> dict[str, Image]:
    """Every result of `fit_voxels` on the grid of the first scan, on which `b1` lies too."""
    grid, protocol = scans[0].echoes.grid, [scan.weighting for scan in scans]

    def fit_slab(start: int, stop: int) -> dict[str, np.ndarray]:
        slab = _slab(grid, start, stop)
        echoes, noise = zip(*(scan.corrected(slab) for scan in scans), strict=True)
        local_b1 = b1.data[start:stop].ravel() if b1 else 1.0
        floor = None if noise[0] is None else np.stack(noise)
        results = fit_voxels(np.concatenate(echoes), protocol, local_b1, options, least_noise_sd=floor)
        return {name: values.reshape(slab.shape) for name, values in results.items()}

    results = collect_chunks(fit_slab, grid.shape[0], _planes_per_chunk(grid))
    return {name: Image(values, grid.affine) for name, values in results.items()}


def own_r2star(scan: Scan) -> Image:
    """R2* of one contrast by OLS, not interpolated but placed in the maps' world. Its scatter is the motion index."""
    data = scan.echoes.data

    def fit_slab(start: int, stop: int) -> dict[str, np.ndarray]:
        fit = fit_decay(data[start:stop].reshape(-1, data.shape[3]).T, [scan.weighting.echo_times], "ols")
        return {"r2star": fit.r2star.reshape(-1, *data.shape[1:3])}

    r2star = collect_chunks(fit_slab, len(data), _planes_per_chunk(scan.echoes.grid))["r2star"]
    return scan.echoes.with_data(r2star).moved(np.linalg.inv(scan.transform))
