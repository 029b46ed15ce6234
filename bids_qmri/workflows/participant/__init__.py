"""The participant level."""

from bids_qmri.workflows.participant.level import run_participant

__all__ = ["run_participant"]
