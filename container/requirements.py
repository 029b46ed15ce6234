"""Print what the image installs, so that this layer is not rebuilt when only the code changes.

With --lowest, each package is pinned to its lower bound.
"""

import sys
import tomllib
from pathlib import Path

EXTRAS = ("cluster", "validate", "view")

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
requirements = "\n".join([*project["dependencies"], *extras])
print(requirements.replace(">=", "==") if "--lowest" in sys.argv else requirements)
