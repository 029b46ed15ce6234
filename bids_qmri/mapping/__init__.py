"""From registered echoes to maps: images in, images out."""
