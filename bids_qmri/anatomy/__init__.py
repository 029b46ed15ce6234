"""The template, tissue classes and spatial normalisation: images in, images out."""
