"""Starting the supervisor. This imports nothing heavy, so that both processes can load at once."""

import atexit
import gc
import os
import subprocess
import sys

from agent_service.errors import InputError

# Many agents share a few cores, so a pool of threads in each would only fight for them.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def trim_process() -> None:
    """Shorten the start and the end of a process that is peeropt's own."""
    # httpx would load its own command line, and with it click, rich and pygments.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    atexit.register(gc.freeze)  # Collecting numba's objects on the way out takes a quarter second.


def may_fork() -> bool:
    """Only on Linux: Windows has no fork, and macOS's system libraries do not survive one.

    PEEROPT_START_METHOD=spawn rules it out there too. Raises InputError for an unfit value.
    """
    choices = ("fork", "spawn") if sys.platform == "linux" and hasattr(os, "fork") else ("spawn",)
    method = os.environ.get("PEEROPT_START_METHOD") or choices[0]
    if method not in choices:
        raise InputError(f"PEEROPT_START_METHOD is {' or '.join(choices)} here, not {method!r}")
    return method == "fork"


def spawn_supervisor() -> subprocess.Popen[bytes]:
    """It is in a process group of its own: Ctrl-C reaches the launcher alone, which ends it."""
    may_fork()  # A mistake in the variable is refused before anything starts.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "peeropt.running.local"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=ONE_THREAD | os.environ,
        start_new_session=True,  # Unix reads this, and Windows the next.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
