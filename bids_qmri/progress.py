"""Progress of long steps: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
log = logging.getLogger(__name__)
SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def step(name: str) -> Iterator[None]:
    """Log a step's start, and at debug level its duration."""
    log.info("%s", name)
    start = time.perf_counter()
    yield
    log.debug("%s took %.2f s", name, time.perf_counter() - start)


def track(items: Collection[Item], name: str) -> Iterator[Item]:
    """Yield the items, showing how far the loop has come."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, desc=name, leave=False, delay=1)
        return
    last_line = time.perf_counter()
    for done, item in enumerate(items):
        if time.perf_counter() - last_line > SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", name, done, len(items))
            last_line = time.perf_counter()
        yield item
