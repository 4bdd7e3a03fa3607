"""Fewer full garbage collections, while agents are at work.

Whatever waits for a timer or a reply is taken for long-lived, so a process of many agents would
spend up to a third of its time on them. Young garbage, such as a cost may leave at every call, is
collected as often as ever.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_BETWEEN_FULL = 200  # Collections of the middle generation. Python's own number is 10.


@contextmanager
def seldom_collected() -> Iterator[None]:
    """A program's own thresholds are put back afterwards."""
    young, middle, full = gc.get_threshold()
    gc.set_threshold(young, middle, max(full, _BETWEEN_FULL))
    try:
        yield
    finally:
        gc.set_threshold(young, middle, full)
