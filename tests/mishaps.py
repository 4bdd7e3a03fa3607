"""What a test can have go wrong inside a forked process, by its environment."""

import os
import time
from pathlib import Path

from agent_service.host import Host


def arrange():
    if skew_s := float(os.environ.get("PEEROPT_TEST_SKEW_S") or 0):
        _skew_clock(skew_s)
    if flag := os.environ.get("PEEROPT_TEST_HANG"):
        _hang_while_there(Path(flag))


def _skew_clock(skew_s):
    seconds, nanoseconds = time.time, time.time_ns
    time.time = lambda: seconds() + skew_s
    time.time_ns = lambda: nanoseconds() + int(1e9 * skew_s)


def _hang_while_there(flag):
    """Turns hang once the file is there. If it says `slow`, two long ones come first, after which
    turns are taken on a thread."""
    poll, slow_turns = Host.poll, [0.2, 0.2]

    def hanging(host, now):
        if flag.exists() and flag.read_text() == "slow" and slow_turns:
            time.sleep(slow_turns.pop())
        else:
            while flag.exists():
                time.sleep(0.1)
        return poll(host, now)

    Host.poll = hanging
