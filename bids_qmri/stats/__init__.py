"""Voxel-wise group statistics on arrays."""
