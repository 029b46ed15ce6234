"""Time and peak memory of a weighted 200-subject model at 1 mm; with --null, its error rate and QUIQI's gain."""

import argparse
import resource
import time

import numpy as np

from bids_qmri.stats.design import Design, build_design
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_weights

rng = np.random.default_rng(0)


def confounded_design(subjects: int) -> Design:
    rows = [{"group": "ab"[i % 2], "age": str(rng.normal(40 + 10 * (i % 2), 8))} for i in range(subjects)]
    return build_design(rows, "group + age", "group", "simulation")


def size(permutations: int) -> None:
    design, data = confounded_design(200), rng.standard_normal((200, 1_200_000), np.float32)
    start = time.process_time()
    permutation_test(data, design, quiqi_weights(data, design, rng.uniform(2, 9, 200)), permutations)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{permutations} permutations: {time.process_time() - start:.0f} CPU s, peak {peak} MB")


def error_rates(repeats: int) -> None:
    outcomes = []
    for seed in range(repeats):
        design, index = confounded_design(30), rng.uniform(2, 9, 30)
        noise, age = rng.normal(size=(30, 300)), design.nuisance[:, 1:]
        moved = age + noise * np.sqrt(1 + (index[:, None] / 3) ** 3)
        planted = moved + 5 * design.tested * (np.arange(300) == 0)
        weights = quiqi_weights(moved, design, index)
        cases = [(age + noise, None), (moved, weights), (planted, None), (planted, weights)]
        passed = [permutation_test(data, design, w, 99, seed).logp > 1.3 for data, w in cases]  # p <= 0.05
        outcomes.append([passed[0].any(), passed[1].any(), passed[2][0], passed[3][0]])
    names = ("family-wise error", "family-wise error, QUIQI", "power", "power, QUIQI")
    print({name: f"{rate:.1%}" for name, rate in zip(names, np.mean(outcomes, axis=0), strict=True)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=5000)
    parser.add_argument("--null", type=int, metavar="REPEATS")
    args = parser.parse_args()
    error_rates(args.null) if args.null else size(args.permutations)
