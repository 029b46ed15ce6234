"""The image type: reading, writing, resampling, smoothing and registration."""
