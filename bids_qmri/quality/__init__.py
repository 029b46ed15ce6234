"""The checks on images, maps and tissue classes, each with its threshold and message."""
