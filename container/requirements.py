"""Print what the image installs, so that this layer is not rebuilt when only the code changes."""

import tomllib
from pathlib import Path

EXTRAS = ("cluster", "validate", "view")

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
print(*project["dependencies"], *extras, sep="\n")
