"""Morphometry of the corpus callosum's midsagittal section. `measure.measure_callosum` is the entry point."""
