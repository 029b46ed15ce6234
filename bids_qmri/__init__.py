"""Quantitative MRI as a BIDS App."""

from bids_qmri import aliases

__version__ = "0.2.0"

aliases.install()
