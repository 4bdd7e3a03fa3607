"""A process that is told to end does so, even while a user's cost hangs."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_GRACE_S = 3.0  # For an orderly end. Nothing is lost without one: each save is atomic.


@contextmanager
def ending_soon_after_signals() -> Iterator[None]:
    """The event loop's own handlers do not run while a turn holds the loop, and its end waits for
    a turn that is on a thread. A signal that the process ignores, or dies of, is left alone."""
    is_main = threading.current_thread() is threading.main_thread()
    given = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    handlers = {number: one for number, one in given.items() if is_main and callable(one)}

    def handle(number: int, frame: FrameType | None) -> None:
        timer = threading.Timer(_GRACE_S, os._exit, [0])
        timer.daemon = True
        timer.start()
        handlers[signal.Signals(number)](number, frame)

    for number in handlers:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
