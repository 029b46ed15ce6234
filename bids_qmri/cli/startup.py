"""A quicker start for the BIDS App, whose imports would otherwise take a tenth of a subject's time."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quick_imports() -> Iterator[None]:
    """Speed up the block's imports. A program that has loaded libraries of its own is left as it is."""
    if "numpy" in sys.modules or "pydicom" in sys.modules:
        yield
        return
    gc.disable()
    sys.modules["pydicom"] = None  # type: ignore[assignment]  # nibabel would load it, for headers that we do not read
    try:
        yield
    finally:
        del sys.modules["pydicom"]
        gc.freeze()  # modules stay to the end, so no collection need search them
        gc.enable()
