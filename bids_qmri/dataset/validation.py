"""The BIDS validator's opinion, which is reported and never blocks."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

VALIDATOR = "bids-validator-deno"
SECONDS_ALLOWED = 300
ROOT_PATTERNS = ("*.json", "README*", ".bidsignore")


def _errors(root: Path, program: str) -> Counter[str]:
    command = [program, str(root), "--format", "json", "--ignoreNiftiHeaders"]
    done = subprocess.run(command, capture_output=True, timeout=SECONDS_ALLOWED, check=False)
    issues = json.loads(done.stdout)["issues"]["issues"]
    return Counter(issue["code"] for issue in issues if issue.get("severity") == "error")


def validate(root: Path, subjects: Sequence[str] = ()) -> str:
    """One sentence on a dataset, or on only some of its subjects, so that one job of many stays quick."""
    program = shutil.which(VALIDATOR, path=Path(sys.executable).parent) or shutil.which(VALIDATOR)
    if program is None:
        return f"BIDS validation was skipped: {VALIDATOR} is not installed (it comes with the `validate` extra)."
    try:
        with tempfile.TemporaryDirectory() as scratch:
            if subjects:
                files = [
                    path for pattern in ROOT_PATTERNS for path in root.glob(pattern) if path.stem != "participants"
                ]
                files += [
                    path for label in subjects for path in (root / f"sub-{label}").rglob("*") if not path.is_dir()
                ]
                for path in files:
                    link = scratch / path.relative_to(root)
                    link.parent.mkdir(parents=True, exist_ok=True)
                    link.symlink_to(path.absolute())
            errors = _errors(Path(scratch) if subjects else root, program)
    except (OSError, ValueError, KeyError, subprocess.TimeoutExpired) as error:
        return f"The BIDS validator gave no result ({type(error).__name__}); going on without it."
    listed = ", ".join(f"{code} ({count})" for code, count in errors.most_common())
    return (
        f"The BIDS validator reports errors, which do not stop the run: {listed}."
        if errors
        else "The BIDS validator finds no error."
    )
