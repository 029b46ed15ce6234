"""Transmit, receive and static fields: images in, images out."""
