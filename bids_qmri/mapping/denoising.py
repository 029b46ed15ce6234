"""Denoising the echoes of several contrasts together."""

from collections.abc import Callable, Sequence

import numpy as np

from bids_qmri.imaging.image import Image


def denoise_stacks(
    stacks: Sequence[Image], method: str, window: int, phase_of: Callable[[int], Image] | None = None
) -> list[Image]:
    """Denoise in place by `mppca` or `lcpca`, pooling the stacks that have one matrix size. Returns each one's noise.

    `phase_of(index)` gives a stack's phase in radians.
    """
    from bids_qmri.models.denoise import lcpca, mppca

    denoise = {"mppca": mppca, "lcpca": lcpca}[method]
    noise: dict[int, Image] = {}
    for shape in dict.fromkeys(stack.grid.shape for stack in stacks):
        members = [index for index, stack in enumerate(stacks) if stack.grid.shape == shape]
        parts = [stacks[index].data for index in members]
        if phase_of:
            parts = [stacks[n].data * np.exp(1j * phase_of(n).data, dtype=np.complex64) for n in members]
        result = denoise(np.concatenate(parts, -1), window=window)
        bounds = np.cumsum([part.shape[3] for part in parts])[:-1]
        for index, part in zip(members, np.split(result.data, bounds, -1), strict=True):
            stacks[index].data[...] = part
            noise[index] = stacks[index].with_data(result.noise_sd)
    return [noise[index] for index in range(len(stacks))]
