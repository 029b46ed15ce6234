"""Print the Boutiques descriptor of the BIDS App, generated from its settings."""

import json
from pathlib import Path
from typing import Any

from bids_qmri import __version__
from bids_qmri.cli.app import LEVELS
from bids_qmri.settings.app import Settings
from bids_qmri.settings.declare import Option, describe, options

TYPES = {bool: "Flag", int: "Number", float: "Number", str: "String", Path: "File"}
NOT_FILES = ("work_dir", "brain_mask")  # a folder to make and a pattern: neither is a file to stage


def entry(name: str, kind: str, description: str) -> dict[str, Any]:
    key = f"[{name.upper()}]"
    return {"id": name, "name": name.replace("_", " "), "type": kind, "description": description, "value-key": key}


def flag(setting: Option) -> dict[str, Any]:
    """Defaults are only described: Boutiques would pass them as flags, which win over a --config file."""
    result = entry(setting.name, "String" if setting.name in NOT_FILES else TYPES[setting.kind], describe(setting))
    result |= {"command-line-flag": setting.flag, "optional": True}
    if setting.kind is int:
        result["integer"] = True
    if setting.choices:
        result["value-choices"] = list(setting.choices)
    if setting.limits:
        result["minimum"], result["maximum"] = setting.limits
    if setting.many:
        result["list"] = True
    if setting.lengths:
        result["min-list-entries"], result["max-list-entries"] = min(setting.lengths), max(setting.lengths)
    return result


def descriptor() -> dict[str, Any]:
    settings = [*options(Settings), Option("config", None, Path, False, "settings by their flag names, as TOML")]
    inputs = [
        entry("bids_dir", "File", "the qMRI-BIDS dataset; it is never written to"),
        entry("output_dir", "String", "the derivative dataset to write"),
        entry("analysis_level", "String", "participant first, then group") | {"value-choices": list(LEVELS)},
        *map(flag, settings),
    ]
    groups = dict.fromkeys(setting.group for setting in settings)
    return {
        "name": "bids_qmri",
        "description": "R1, R2*, PD and MTsat maps from qMRI-BIDS data, and their group analysis.",
        "tool-version": __version__,
        "schema-version": "0.5",
        "container-image": {"type": "docker", "image": "bids_qmri:latest"},
        "command-line": " ".join(["bids_qmri", *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "groups": [
            {
                "id": group.lower().replace(" ", "_") + "_settings",
                "name": group,
                "members": [setting.name for setting in settings if setting.group == group],
            }
            for group in groups
        ],
        "output-files": [{"id": "results", "name": "derivative dataset", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": 1, "description": "Some subjects failed; their reports say why."},
            {"code": 2, "description": "Nothing could start."},
        ],
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
