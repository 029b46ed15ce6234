"""The family-wise error and the power of the group tests, over simulated studies of small smooth images."""

import argparse
import time
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qmri.parallel import thread_limit
from bids_qmri.stats.design import build_design
from bids_qmri.stats.permutation import permutation_test
from bids_qmri.stats.quiqi import quiqi_weights

SHAPE, SMOOTHING_SD = (8, 8, 8), 0.8  # voxels
RESAMPLES = 199
SIGNIFICANT = 1.3  # -log10 of p <= 0.05
STUDIES_PER_DESIGN = 20
MISSED_SHARE = 0.3  # of the later visits, in the half of the subjects who miss any


@dataclass(frozen=True)
class Scenario:
    """Groups a, b, ... with these sizes and SDs. `effect` is added to one voxel of group a, for the power."""

    sizes: tuple[int, ...]
    sds: tuple[float, ...]
    model: str = "group"
    test: str = "group"
    confound: bool = False
    quiqi: bool = False
    tfce: bool = False
    regions: bool = False
    visits: int = 1
    effect: float = 0.0


NULLS = {
    "10 against 30, SD ratio 0.5": Scenario((10, 30), (0.5, 1)),
    "10 against 30, SD ratio 1.5": Scenario((10, 30), (1.5, 1)),
    "10 against 30, SD ratio 2": Scenario((10, 30), (2, 1)),
    "three groups, F": Scenario((8, 14, 24), (2, 1.4, 1)),
    "6 against 6": Scenario((6, 6), (1, 1)),
    "6 against 6, SD ratio 2": Scenario((6, 6), (2, 1)),
    "confound": Scenario((10, 30), (2, 1), "group + age", confound=True),
    "age beside unequal groups": Scenario((10, 30), (2, 1), "group + age", "age"),
    "QUIQI": Scenario((10, 30), (1.5, 1), "group + age", confound=True, quiqi=True),
    "QUIQI, three groups, F": Scenario((8, 14, 24), (2, 1.4, 1), quiqi=True),
    "TFCE": Scenario((10, 30), (2, 1), tfce=True),
    "regions": Scenario((10, 30), (2, 1), regions=True),
    "2 visits, 6 against 6, group:session": Scenario((6, 6), (1.5, 1), "group * session", "group:session", visits=2),
    "2 visits, group:session": Scenario((10, 30), (2, 1), "group * session", "group:session", visits=2),
    "3 visits, session, F": Scenario((10, 30), (2, 1), "group * session", "session", visits=3),
    "3 visits, group": Scenario((10, 30), (2, 1), "group * session", "group", visits=3),
    "4 visits, group:session, F": Scenario((10, 30), (2, 1), "group * session", "group:session", visits=4),
    "4 visits, group:months": Scenario((10, 30), (2, 1), "group * months", "group:months", visits=4),
    "4 against 20, SD ratio 2": Scenario((4, 20), (2, 1)),
    "6 against 30, SD ratio 2": Scenario((6, 30), (2, 1)),
}
EFFECTS = {
    "6 against 6": Scenario((6, 6), (1, 1), effect=3.6),
    "20 against 20": Scenario((20, 20), (1, 1), effect=1.4),
    "20 against 20, confound": Scenario((20, 20), (1, 1), "group + age", confound=True, effect=1.6),
    "three groups of 12, F": Scenario((12, 12, 12), (1, 1, 1), effect=1.8),
}


def table(scenario: Scenario, rng: np.random.Generator) -> list[dict[str, str]]:
    """A row for each scan. Later visits are unevenly spaced, and some are missed."""
    rows = []
    for subject, group in enumerate(np.repeat(list("abc")[: len(scenario.sizes)], scenario.sizes)):
        person = {"participant_id": f"sub-{subject:02}", "group": str(group)}
        person["age"] = f"{rng.normal(50 if group == 'a' else 40, 8):.1f}"
        for visit in range(scenario.visits):
            if visit == 0 or subject % 6 < 3 or rng.random() > MISSED_SHARE:
                rows.append(person | {"session": str(visit + 1), "months": f"{visit * rng.uniform(8, 16):.1f}"})
    return rows


def noise(count: int, scenario: Scenario, rng: np.random.Generator) -> np.ndarray:
    """Unit variance: smooth images, or 60 regions of unequal spread that share a common part."""
    if scenario.regions:
        return (0.8 * rng.normal(size=(count, 60)) + 0.6 * rng.normal(size=(count, 1))) * np.geomspace(0.3, 3, 60)
    white = rng.standard_normal((count, *SHAPE), np.float32)
    smooth = ndimage.gaussian_filter(white, SMOOTHING_SD, mode="wrap", axes=(1, 2, 3)).reshape(count, -1)
    return smooth / smooth.std()


def rate(scenario: Scenario, studies: int, variance_groups: str = "auto", weighted: bool = True) -> float:
    """The share of studies with any finding or, if there is an effect, with a finding at its voxel."""
    rng, found = np.random.default_rng(0), 0
    mask = np.ones(SHAPE, bool) if scenario.tfce else None
    for study in range(studies):
        if study % STUDIES_PER_DESIGN == 0:
            rows = table(scenario, rng)
            design = build_design(rows, scenario.model, scenario.test, "simulation", variance_groups)
            rows = [rows[index] for index in design.rows]
            group = np.array(["abc".index(row["group"]) for row in rows])
        data = noise(len(rows), scenario, rng)
        if scenario.visits > 1:  # each subject has a level and a drift of their own
            level, drift = (noise(design.subject_count, scenario, rng)[design.subject_numbers] for _ in range(2))
            data = data + 2 * level + drift * [[float(row["months"]) / 24] for row in rows]
        data = data * np.array(scenario.sds)[group, None]
        index = rng.lognormal(1.2, 0.25, len(rows))
        if scenario.quiqi:
            data *= np.sqrt(0.5 + 0.5 * (index[:, None] / 3.3) ** 3)
        if scenario.confound:
            data += [[float(row["age"]) / 5] for row in rows]
        data[:, 0] += scenario.effect * (group == 0)
        weights = quiqi_weights(data, design, index) if scenario.quiqi and weighted else None
        logp = permutation_test(data, design, weights, RESAMPLES, study, mask).logp
        found += (logp[0] if scenario.effect else logp.max()) > SIGNIFICANT
    return found / studies


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the scenarios whose names hold this text")
    args = parser.parse_args()
    with thread_limit(1):
        for name, scenario in NULLS.items():
            if args.only in f"error: {name}":
                print(f"error: {name}: {rate(scenario, args.studies):.1%}", flush=True)
        for name, scenario in EFFECTS.items():
            if args.only in f"power: {name}":
                auto, none = (rate(scenario, args.studies, choice) for choice in ("auto", "none"))
                print(f"power: {name}: {auto:.1%}, and {none:.1%} with --variance-groups none", flush=True)
        if args.only in "power: QUIQI":
            moved = Scenario((15, 15), (1, 1), quiqi=True, effect=1.7)
            weighted, plain = (rate(moved, args.studies, weighted=each) for each in (True, False))
            print(f"power: QUIQI: {weighted:.1%}, and {plain:.1%} without weights")
    print(f"{time.process_time():.0f} CPU s")
