"""Agreement and speed of the fits against a loop over scipy's least squares, on real IRT1 and MESE slices."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from bids_qmri.files import read_json
from bids_qmri.imaging.nifti import read_volume
from bids_qmri.models.relaxometry import fit_inversion_recovery, fit_t2


def load(folder: Path, key: str) -> tuple[np.ndarray, np.ndarray]:
    """The signals of the voxels above a fifth of the bright ones, and the sample times."""
    paths = sorted(folder.glob("*.nii.gz"))
    data = np.stack([read_volume(path).data.ravel() for path in paths], -1)
    times = [read_json(path.with_name(path.name.replace(".nii.gz", ".json")))[key] for path in paths]
    return data[data.max(axis=1) > 0.2 * np.percentile(data.max(axis=1), 99)], np.array(times)


def compare(name: str, signals: np.ndarray, fit: Callable, model: Callable, starts: list, voxels: int) -> None:
    """Time scipy from one start at its default tolerance; compare with its best of all starts at a tight one."""
    fit(signals[:2])
    many = np.tile(signals, (200_000 // len(signals) + 1, 1))
    start = time.process_time()
    result = fit(many)
    ours = (time.process_time() - start) / len(many)
    chosen = np.linspace(0, len(signals) - 1, min(voxels, len(signals))).astype(int)
    scaled = signals[chosen].astype(float) / signals[chosen].max(axis=1, keepdims=True)

    def solve(signal: np.ndarray, first: tuple, tolerance: float) -> tuple[float, float]:
        found = least_squares(lambda p: model(*p) - signal, first, ftol=tolerance, xtol=tolerance, gtol=tolerance)
        return found.cost, found.x[0]

    start = time.process_time()
    for signal in scaled:
        solve(signal, starts[0], 1e-8)
    theirs = (time.process_time() - start) / len(chosen)
    costs, best = np.array([min(solve(signal, first, 1e-12) for first in starts) for signal in scaled]).T
    values, our_costs = result.value[chosen], (1 - result.r_squared[chosen]) * scaled.var(axis=1) * scaled.shape[1] / 2
    error = np.abs(values / best - 1)
    print(
        f"{name}: {np.sum(error < 1e-3)} of {len(chosen)} within 0.1 %, {np.isnan(error).sum()} NaN, largest "
        f"{np.nanmax(error):.4%}; {ours * 1e6:.2f} CPU us per voxel, {theirs / ours:.0f} times faster"
    )
    for index in np.flatnonzero(~(error < 1e-3))[:10]:
        print(f"  ours {values[index]:.4g} s, scipy {best[index]:.4g} s, cost ratio {(our_costs / costs)[index]:.5f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slices", type=Path, help="a BIDS folder with sub-ir and sub-mese")
    parser.add_argument("--voxels", type=int, default=1000)
    args = parser.parse_args()
    np.seterr(all="ignore")
    (ir, ti), (se, te) = (
        load(args.slices / "sub-ir/anat", "InversionTime"),
        load(args.slices / "sub-mese/anat", "EchoTime"),
    )
    nulls = [0.6, ti[0] / 2, *(ti[1:] + ti[:-1]) / 2]  # the magnitude has a local optimum for each place of the null
    starts = [(null / np.log(k), a, a * k) for null in nulls for a, k in ((1, 2), (2, 5))]
    compare(
        "IRT1",
        ir,
        lambda s: fit_inversion_recovery(s, ti),
        lambda t, a, b: abs(a - b * np.exp(-ti / t)),
        starts,
        args.voxels,
    )
    compare("MESE", se, lambda s: fit_t2(s, te), lambda t, a: a * np.exp(-te / t), [(0.08, 1)], args.voxels)
    compare(
        "MESE, offset",
        se,
        lambda s: fit_t2(s, te, True),
        lambda t, a, c: a * np.exp(-te / t) + c,
        [(0.08, 1, 0)],
        args.voxels,
    )
