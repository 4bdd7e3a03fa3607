"""Fewer garbage collections, while agents are at work.

At Python's usual threshold of 700 new objects, whatever waits for a timer or a reply is taken for
long-lived. A process of many agents then spends up to a third of its time on full collections.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_OBJECTS = 20_000


@contextmanager
def seldom_collected() -> Iterator[None]:
    """A program's own threshold is put back afterwards."""
    usual = gc.get_threshold()[0]
    gc.set_threshold(usual and max(usual, _YOUNG_OBJECTS))  # 0 turns collections off.
    try:
        yield
    finally:
        gc.set_threshold(usual)
