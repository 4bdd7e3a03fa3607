"""Compile, or load from the disk cache, the kernels that a run needs, before it starts.

Two agents work briefly on a generated problem of the same kind. No site's data is touched.
"""

import asyncio
from contextlib import suppress

from agent_service.assignment import Assignment, Stop
from agent_service.errors import InputError
from agent_service.host import Host
from agent_service.methods import choose_method
from agent_service.network.neighbor import Neighbor
from agent_service.network.tree import FIRST
from agent_service.problems import parse_problem
from agent_service.problems.base import WHOLE, Source
from agent_service.settings import Json

_PAIR = {"0": ["1"], "1": ["0"]}
_TURNS = 16  # Enough for a census, a plan, some updates and a stopping test.
_WARMING: dict[str, asyncio.Future[None]] = {}  # The latest warm-up, by its settings.


async def ready_kernels(assignment: Assignment) -> None:
    """`warm_up` on a thread, once for all agents of this process."""
    wanted = repr((assignment.problem, assignment.method, id(asyncio.get_running_loop())))
    if wanted not in _WARMING:
        _WARMING.clear()
        _WARMING[wanted] = asyncio.ensure_future(asyncio.to_thread(warm_up, assignment))
    await asyncio.shield(_WARMING[wanted])


def warm_up(real: Assignment) -> None:
    with suppress(InputError):  # Then the kernels are compiled on first use instead.
        _play(real, parse_problem(real.problem).warm_up_settings())


def _play(real: Assignment, problem: Json) -> None:
    method = {key: value for key, value in real.method.items() if key != "interval_ms"}
    kind = parse_problem(problem)
    tuned = choose_method(method, kind).options.tuned
    subnetworks = kind.subnetworks(_PAIR, method["name"], tuned) or {}
    blocks = [name for name, members in subnetworks.items() if len(members) > 1] or [WHOLE]
    hosts = {}
    for me, (other,) in _PAIR.items():
        neighbor = Neighbor(
            id=other,
            kin="child" if me < other else "parent",
            initiates=me < other,
            shares=dict.fromkeys(blocks, 0.5),
            weights={block: [0.5] for block in blocks},
        )
        assignment = Assignment(
            run="warm-up", id=me, index=int(me), founders=2, members=list(_PAIR), seed=0,
            neighbors=[neighbor], holders={name: len(held) for name, held in subnetworks.items()},
            rho=0.0, max_degree=1, problem=problem, method=method, stop=Stop(),
            tree=(FIRST, "0", 0), depth=int(me),
            varying=real.varying or real.directed, weighted=real.weighted,
        )  # fmt: skip
        hosts[me] = Host(assignment, Source(), 0.0, 1)
    for turn in range(_TURNS):
        for host in hosts.values():
            for recipient, data in host.poll(turn * 1e-3):
                hosts[recipient].receive(data, turn * 1e-3)
