"""The group level."""

from bids_qmri.workflows.group.level import run_group

__all__ = ["run_group"]
