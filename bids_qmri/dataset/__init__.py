"""The only code that knows BIDS: finding collections, reading sidecars, writing derivatives."""
