"""MR physics on arrays, each forward model beside its fit. Seconds and radians; no files, no affines."""
