"""The accuracy of `participant` on the independent phantom with a noise floor, motion, and --regularize.

    python benchmarks/clinic_maps.py PHANTOM_FOLDER WORK_FOLDER [CASE ...] [--seeds 0 1 2]

Simulated studies stay in WORK_FOLDER and are used again. All cases with three seeds take about half a CPU hour.
"""

import argparse
import importlib
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

CONTRASTS = ("T1w", "PDw", "MTw")  # the seed picks the one that is shaken
MAPS = ("R1map", "R2starmap", "PDmap", "MTsat")


@dataclass(frozen=True)
class Case:
    """The phantom's arguments, its coil's channels, and the flags of `participant`."""

    simulation: str
    channels: int = 32
    flags: str = ""


CASES = {
    "healthy": Case("healthy"),
    "channels8": Case("channels", channels=8),
    "channels32": Case("channels"),
    "channels64": Case("channels", channels=64),
    "shaking": Case("shaking"),
    "lesions": Case("lesions", flags="--regularize"),
    "regularize": Case("healthy --voxel 1 --snr 25", flags="--regularize"),
}


def simulate(study: Path, case: Case, seed: int) -> None:
    clinic = importlib.import_module("clinic")
    clinic.CHANNELS = case.channels
    clinic.SHAKEN = CONTRASTS[seed % len(CONTRASTS)]
    arguments = clinic.arguments([str(study), *case.simulation.split(), "--seed", str(seed), "--no-gzip"])
    clinic.write_study(arguments, clinic.simulate.colin_tissues(), clinic.colin_nuclei())


def report(study: Path, case: Case) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "bids_qmri", study, out, "participant", "--skip-bids-validation"]
        subprocess.run([*command, *case.flags.split()], check=True, capture_output=True)
        scores = importlib.import_module("score_clinic").score_clinic(study, Path(out))
        warnings = json.loads(Path(out, "sub-01/anat/sub-01_qc.json").read_text())["Warnings"]
    patterns = ("{} bias", "{} drift", "{} rmse", "{} detail", "lesion {} bias")
    print(f"{study.name}: transmit error {scores['TB1map error']}, Dice {scores['GM dice']} {scores['WM dice']}")
    for pattern in (each for each in patterns if each.format(MAPS[0]) in scores):
        print(f"  {pattern.replace('{} ', ''):12}", *(f"{scores[pattern.format(name)]:7.3f}" for name in MAPS))
    print("".join(f"  warning: {warning}\n" for warning in warnings), end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("phantom", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--simulate-only", action="store_true")
    args = parser.parse_args()
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(args.phantom))
    print(f"The columns are {', '.join(MAPS)}.")
    for name in args.cases or CASES:
        for seed in args.seeds:
            study = args.work / f"{name}-{seed}"
            if not (study / "participants.tsv").exists():
                simulate(study, CASES[name], seed)
            if not args.simulate_only:
                report(study, CASES[name])


if __name__ == "__main__":
    main()
