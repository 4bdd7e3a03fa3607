"""Fitting many agents on one machine: its processes, its sockets and its cores."""

import math
import os
from contextlib import suppress

from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.limits import MAX_TIMEOUT_SCALE
from peeropt.running.local.order import Order

# Workers, by default, where each agent would have its own. Spawned ones share no memory.
_MOST_FORKED, _MOST_SPAWNED = 64, 16
_SPARE_FILES = 128  # For a worker's modules, pipes and callers.
_BEATS_A_SECOND = 450  # For each core. So many heartbeats take a tenth of it, or more.


def share_out(order: Order, forks: bool) -> list[list[str]]:
    """The agents of each worker. Raises InputError if one would run out of sockets."""
    most = _MOST_FORKED if forks else _MOST_SPAWNED
    ids, allowed = list(order.assignments), allow_many_files()
    count = min(order.processes or (most if order.restarts else os.cpu_count() or 1), len(ids))
    while True:
        shares = [ids[k * len(ids) // count : (k + 1) * len(ids) // count] for k in range(count)]
        # An agent listens on one socket, and has two for each link.
        needed = _SPARE_FILES + max(len(share) + 2 * _links(order, share) for share in shares)
        if needed <= allowed:
            return shares
        if order.processes or count >= min(most, len(ids)):
            raise InputError(
                f"a process would need {needed:,} sockets, and this machine allows {allowed:,}. "
                "Use more processes or fewer links, or raise `ulimit -Hn`."
            )
        count += 1


def slowed(assignments: dict[str, Assignment], processes: int) -> dict[str, Assignment]:
    """For agents that all run on this machine: with heartbeats that leave its cores to the work."""
    cores = min(processes, os.cpu_count() or 1)
    scale = sum(len(one.neighbors) for one in assignments.values()) / (cores * _BEATS_A_SECOND)
    change = {"timeout_scale": min(max(scale, 1.0), MAX_TIMEOUT_SCALE)}
    return {agent: one.model_copy(update=change) for agent, one in assignments.items()}


def _links(order: Order, agents: list[str]) -> int:
    """One between two of these agents counts twice."""
    return sum(len(order.assignments[agent].neighbors) for agent in agents)


def allow_many_files() -> float:
    """Raise the limit on open files as far as it goes, and return it."""
    try:
        import resource
    except ImportError:  # Windows has no such limit.
        return math.inf
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return math.inf
    # macOS calls its hard limit infinite, and refuses more than 10,240.
    wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
