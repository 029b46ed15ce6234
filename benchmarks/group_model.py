"""Time and peak memory of one QUIQI-weighted test, by default of 200 subjects at 1 mm."""

import argparse
import logging
import resource
import time

import numpy as np

from bids_qmri.parallel import thread_limit
from bids_qmri.progress import configure_logging
from bids_qmri.stats.design import Design, build_design
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_weights

rng = np.random.default_rng(0)


def confounded_design(subjects: int) -> Design:
    rows = [{"group": "ab"[i % 2], "age": str(rng.normal(40 + 10 * (i % 2), 8))} for i in range(subjects)]
    return build_design(rows, "group + age", "group", "simulation")


def measure(subjects: int, voxels: int, permutations: int) -> None:
    design = confounded_design(subjects)
    data = rng.standard_normal((subjects, voxels), np.float32)
    start = time.process_time()
    permutation_test(data, design, quiqi_weights(data, design, rng.uniform(2, 9, subjects)), permutations)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{permutations} permutations: {time.process_time() - start:.0f} CPU s, peak {peak} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--voxels", type=int, default=1_200_000)
    parser.add_argument("--permutations", type=int, default=5000)
    args = parser.parse_args()
    configure_logging(logging.INFO)
    with thread_limit(1):
        measure(args.subjects, args.voxels, args.permutations)
