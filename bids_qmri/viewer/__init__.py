"""The viewer: a page in `static/`, and the loopback server whose actions it calls."""
