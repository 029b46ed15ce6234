"""From a scanner export to a raw qMRI-BIDS dataset: series recognised, named and written."""
