"""Converted series recognised, named and written as a raw qMRI-BIDS dataset."""
