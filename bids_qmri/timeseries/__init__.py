"""Activation, correlation and perfusion from series of volumes. Time is the last axis."""
