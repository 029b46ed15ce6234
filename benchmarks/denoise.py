"""Time and peak memory of denoising 22 simulated echoes at 1 mm."""

import argparse
import resource
import time

import numpy as np

from bids_qmri.models import denoise
from bids_qmri.parallel import granted_cpus, thread_limit

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=("mppca", "lcpca"))
    method = getattr(denoise, parser.parse_args().method)
    rng = np.random.default_rng(0)
    data = rng.standard_normal((176, 240, 256, 22), np.float32)
    for plane in data:
        plane += rng.uniform(5, 15, (240, 256, 2)) @ np.exp(-np.outer([0.02, 0.1], np.arange(22)))
    method(data[:8, :8, :8])
    wall, cpu = time.perf_counter(), time.process_time()
    with thread_limit(granted_cpus()):
        noise = np.median(method(data).noise_sd)
    print(
        f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} CPU s, noise SD {noise:.3f} for 1, peak "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB with {data.nbytes >> 20} MB of input"
    )
