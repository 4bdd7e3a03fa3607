"""`allocate`: agents with variables of their own, who share a few resources."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from agent_service.errors import InputError
from agent_service.limits import MAX_VARIABLES
from agent_service.numerics.arrays import Matrix
from agent_service.problems.base import Source
from agent_service.problems.custom.cost import Cost, floats
from agent_service.problems.resources import Participant
from agent_service.settings import Json
from peeropt.api.runs import wait_for
from peeropt.api.solving.arguments import Agents, agents_from, plain, start_from
from peeropt.api.solving.callbacks import run_live, run_simulated
from peeropt.results.result import Result
from peeropt.running.scenario import Scenario
from peeropt.running.setup import prepare

if TYPE_CHECKING:
    import networkx as nx

Each = Sequence[Any] | Mapping[Any, Any]


def allocate(
    costs: Sequence[Cost] | Mapping[Any, Cost],
    usage: Each,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    graph: nx.Graph | str | None = None,
    *,
    method: str = "auto",
    x0: Each | None = None,
    names: Sequence[str] | None = None,
    tolerance: float | None = None,
    seconds: float | None = None,
    absent: Literal["keep", "drop"] | None = None,
    faults: Sequence[Mapping[str, Any]] = (),
    seed: int = 0,
    check: bool = True,
    live: bool = False,
    processes: int | None = None,
) -> Result:
    """Minimize the sum of `costs[i](x_i)`, with `lower <= sum of usage[i] @ x_i <= upper`.

    costs: a smooth convex Cost for each agent, of its own variables x_i and with its own `bounds`
        and `constraints`. A list in the graph's node order, or a dict by node.
    usage: for each agent, a matrix with a row for each resource and a column for each variable.
    lower, upper: one number, or one for each resource. Equal limits are a demand to be met.
    method: "auto", "newton" or "nrc".
    x0: a start for each agent. By default the point nearest to zero within its limits.
    names: of the resources. The other keywords are those of `solve`.

    The result's `x` has all agents' variables, one agent after another. Its `details` have each
    agent's own as `plans`, by label; each resource's `totals` and `prices`; and the `violation`.
    A price is what one more unit of the resource would save. Raises InputError.
    """
    agents = agents_from(costs, graph)
    starts = dict.fromkeys(agents.costs) if x0 is None else _by_agent(x0, "x0", agents)
    uses = _by_agent(usage, "usage", agents)
    given = {a: _participant(a, cost, uses[a], starts[a]) for a, cost in agents.costs.items()}
    stop = {"tolerance": tolerance, "seconds": seconds, "absent": absent}
    sections = {
        "seed": plain(seed),
        "problem": _problem(given, lower, upper, names) | {"check": check},
        "network": agents.network,
        "method": {"name": method},
        "stop": {key: plain(value) for key, value in stop.items() if value is not None},
        "faults": agents.faults(faults),
    }
    setup = prepare(Scenario(sections), nonce=secrets.token_hex(4) if live else "")
    setup.sources = {agent: Source(cost=one) for agent, one in given.items()}
    if live:
        result = wait_for(run_live(setup, None, processes))
    else:
        result = run_simulated(setup, None, lambda: None)
    plans = result.details.get("plans", {})
    result.details["plans"] = {one: plans[a] for one, a in agents.ids.items() if a in plans}
    return agents.relabel(result, stacklevel=3)


def _by_agent(given: Any, name: str, agents: Agents) -> dict[str, Any]:
    if isinstance(given, Mapping) and given.keys() == agents.ids.keys():
        return {agent: given[label] for label, agent in agents.ids.items()}
    is_list = isinstance(given, list | tuple | np.ndarray) and np.iterable(given)
    if is_list and len(given) == len(agents.ids):
        return dict(zip(agents.ids.values(), given, strict=True))
    raise InputError(
        f"{name} needs one entry for each of the {len(agents.ids)} agents: a list in their order, "
        "or a dict by their labels"
    )


def _participant(agent: str, cost: Cost, usage: Any, start: Any) -> Participant:
    title = f"agent {agent}'s usage"
    is_sparse = hasattr(usage, "tocsr")
    matrix = usage.tocsr().astype(float) if is_sparse else np.atleast_2d(floats(usage, title))
    entries = matrix.data if is_sparse else matrix
    if matrix.ndim != 2 or 0 in matrix.shape or not np.isfinite(entries).all():
        raise InputError(
            f"{title} must be a matrix of finite numbers, with a row for each resource"
        )
    size = matrix.shape[1]
    if cost.prox or cost.variables is not None:
        raise InputError(
            f"agent {agent}'s cost must be a smooth function of its own variables, with no `prox` "
            "or `variables`. For a kink, add a variable and two linear constraints."
        )
    point = np.zeros(size) if start is None else np.array(start_from(start))
    if len(point) != size:
        raise InputError(f"{title} has {size} columns, but its x0 has {len(point)} entries")
    return Participant(cost, matrix, point)


def _problem(given: dict[str, Participant], lower: Any, upper: Any, names: Any) -> Json:
    (first, count), *others = ((agent, one.usage.shape[0]) for agent, one in given.items())
    for agent, rows in others:
        if rows != count:
            raise InputError(
                f"usage has a row for each resource, but agent {first} has {count} and agent "
                f"{agent} has {rows}"
            )
    if count > MAX_VARIABLES:
        raise InputError(f"there are {count} resources; the limit is {MAX_VARIABLES}")
    names = [f"resource {k}" for k in range(count)] if names is None else plain(names)
    if not isinstance(names, list) or not count == len(names) == len(set(map(str, names))):
        raise InputError(f"names needs {count} distinct names, one for each resource")
    sides = _limits(lower, upper, count).tolist()
    low, high = ([one if np.isfinite(one) else None for one in side] for side in sides)
    return {"kind": "allocation", "names": list(map(str, names)), "lower": low, "upper": high}


def _limits(lower: Any, upper: Any, count: int) -> Matrix:
    if lower is None and upper is None:
        raise InputError("give `lower`, `upper` or both: without them the agents share nothing")
    limits = np.outer([-np.inf, np.inf], np.ones(count))
    for row, side, name in zip(limits, (lower, upper), ("lower", "upper"), strict=True):
        if side is not None:
            if (values := floats(side, name).ravel()).size not in (1, count):
                raise InputError(f"{name} has {values.size} entries for {count} resources")
            row[:] = values
    low, high = limits
    for k in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf))[:1]:
        raise InputError(f"no total lies in [{low[k]:g}, {high[k]:g}], for resource {k}")
    return limits
