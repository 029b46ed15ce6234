"""The commands on plain files, which need no BIDS dataset."""
