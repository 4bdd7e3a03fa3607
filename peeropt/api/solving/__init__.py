"""`solve`: a user's own costs, with scipy.optimize's conventions."""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from agent_service.errors import InputError, suggestion
from agent_service.methods import find_method
from agent_service.methods.base import REGISTRY, Method
from agent_service.numerics.arrays import Vector
from agent_service.problems.base import Source
from agent_service.problems.custom.cost import Cost, floats
from agent_service.problems.custom.feasible import bounds_from, constraints_from
from agent_service.settings import Json
from peeropt.api.runs import in_thread, wait_for
from peeropt.api.solving.arguments import Agents, agents_from, plain, start_from
from peeropt.api.solving.callbacks import Callback, run_live, run_simulated
from peeropt.api.solving.holdings import holdings
from peeropt.results.result import Result
from peeropt.running.scenario import Scenario
from peeropt.running.setup import Setup, prepare

if TYPE_CHECKING:
    import networkx as nx

Costs = Iterable[Cost] | Mapping[Any, Cost]


class Keywords(TypedDict, total=False):
    """The keywords of `solve`. None is the same as leaving one out."""

    constraints: Any
    prox: Callable[[Vector, float], ArrayLike] | None
    penalty: Callable[[Vector], float] | None
    names: Sequence[str] | None
    options: Mapping[str, Any] | None
    schedule: Literal["async", "rounds"] | None
    tolerance: float | None
    seconds: float | None
    updates: int | None
    absent: Literal["keep", "drop"] | None
    faults: Sequence[Mapping[str, Any]] | None
    seed: int | None
    check: bool | None
    callback: Callable[[Vector], object] | None
    live: bool
    processes: int | None


def solve(
    costs: Costs,
    x0: ArrayLike,
    graph: nx.Graph | str | None = None,
    method: str | type[Method] = "auto",
    bounds: Any = None,
    l1: ArrayLike = 0.0,
    **keywords: Unpack[Keywords],
) -> Result:
    """Minimize the sum of the agents' `costs`, plus `l1 * |x|_1`, from `x0`.

    costs: one for each agent, as a list in the graph's node order or a dict by node.
    graph: a networkx graph or digraph, or a topology's name. By default a random graph.
    method, options, schedule: a method's name or class, and its keys as in `[method]`.
    bounds: scipy's Bounds, one (low, high) for all variables or one for each. None is no limit.
    l1: one weight, or one for each variable.
    constraints: scipy's LinearConstraint, convex NonlinearConstraint or dict, or a list of them.
    prox, penalty: a convex term of your own, as `prox(v, step)` and its value `penalty(x)`.
    names: of the variables, for messages and the result.
    tolerance, seconds, updates, absent, faults, seed: as in a scenario. Faults name agents by
        label.
    check: whether to test the derivatives against finite differences first. By default yes.
    callback: called with the agents' mean x as it moves. It may raise StopIteration.
    live, processes: run real HTTP agents on loopback, in that many processes.

    Raises InputError, a ValueError, for an argument that cannot be used or a wrong gradient. An
    exception in a cost ends the run as "diverged", with its agent and traceback in the message.
    """
    job = _Job(costs, x0, graph, method, bounds, l1, keywords)
    return job.finish(wait_for(job.live()) if keywords.get("live") else job.simulate())


async def solve_async(
    costs: Costs,
    x0: ArrayLike,
    graph: nx.Graph | str | None = None,
    method: str | type[Method] = "auto",
    bounds: Any = None,
    l1: ArrayLike = 0.0,
    **keywords: Unpack[Keywords],
) -> Result:
    """`solve`, without blocking the event loop."""
    job = await asyncio.to_thread(_Job, costs, x0, graph, method, bounds, l1, keywords)
    return job.finish(await (job.live() if keywords.get("live") else in_thread(job.simulate)))


class _Job:
    """One call of `solve`, with its arguments checked and its network ready to run."""

    def __init__(
        self, costs: Any, x0: Any, graph: Any, method: Any, bounds: Any, l1: Any, given: Keywords
    ) -> None:
        for key in given.keys() - Keywords.__optional_keys__:
            hint = suggestion(key, sorted(Keywords.__optional_keys__))
            raise InputError(
                f"solve takes no {key!r}. {hint} A method's own keys go in `options={{...}}`."
            )
        keys: Json = {key: value for key, value in given.items() if value is not None}
        for key in ("prox", "penalty", "callback"):
            if key in keys and not callable(keys[key]):
                raise InputError(f"{key} must be a function, not {keys[key]!r:.60}")
        self._keys, self._agents = keys, agents_from(costs, graph)
        problem, code = _problem(start_from(x0), bounds, l1, keys)
        costs = self._agents.costs
        if any(cost.is_private or cost.variables is not None for cost in costs.values()):
            problem["own"] = True
        sections = {
            "seed": plain(keys.get("seed", 0)),
            "problem": problem,
            "network": self._agents.network,
            "method": _method(method, keys, self._agents),
            "stop": _among(keys, "tolerance", "seconds", "updates", "absent"),
            "faults": self._agents.faults(keys.get("faults", [])),
        }
        self._setup = _prepare(sections, self._agents, bool(keys.get("live")))
        self._setup.sources = {agent: Source(cost=costs[agent], region=code) for agent in costs}
        self._callback = Callback(keys["callback"], self._setup) if "callback" in keys else None

    def simulate(self, check: Callable[[], None] = lambda: None) -> Result:
        return run_simulated(self._setup, self._callback, check)

    async def live(self) -> Result:
        return await run_live(self._setup, self._callback, self._keys.get("processes"))

    def finish(self, result: Result) -> Result:
        return self._agents.relabel(result, stacklevel=4)


def _among(keys: Json, *names: str) -> Json:
    return {name: plain(keys[name]) for name in names if name in keys}


def _problem(start: list[float], bounds: Any, l1: Any, keys: Json) -> tuple[Json, Json]:
    """The `[problem]` section, and the keywords of `Region` that cannot be settings."""
    problem: Json = {"kind": "custom", "start": start, **_among(keys, "names", "check")}
    code: Json = {}
    if bounds is not None:
        problem["bounds"] = bounds_from(bounds, len(start))
    if (weights := floats(0.0 if l1 is None else l1, "l1")).ndim:
        code["l1"] = weights
    else:
        problem["l1"] = float(weights)
    if ("prox" in keys) != ("penalty" in keys):
        raise InputError(
            "a term of your own needs both `prox(v, step)` and its value `penalty(x)`. "
            "For a projection onto a set, the penalty is 0."
        )
    if "prox" in keys:
        code |= {"prox": keys["prox"], "penalty_value": keys["penalty"]}
    coded = ["nonsmooth"] if code else []
    given = keys.get("constraints", [])
    if constraints := constraints_from(given, np.array(start), problem.get("bounds")):
        code["constraints"] = constraints
        coded.append("constraints")
    return problem | {"coded": coded}, code


def _method(method: Any, keys: Json, agents: Agents) -> Json:
    if isinstance(method, type) and issubclass(method, Method):
        if "name" not in vars(method):
            raise InputError(f'give {method.__name__} a name of its own: `name = "..."`')
        REGISTRY[method.name] = method  # A notebook may have defined that name again since.
        method = method.name
    options = keys.get("options", {})
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, not {options!r:.60}")
    section = {**plain(options), "name": method, **_among(keys, "schedule")}
    takes_surrogates = "surrogate" in find_method(method).Options.model_fields
    if takes_surrogates and any(cost.surrogate for cost in agents.costs.values()):
        section.setdefault("surrogate", "own")
    return section


def _prepare(sections: Json, agents: Agents, live: bool) -> Setup:
    """With localized blocks, where the costs, the method and the region allow them."""
    nonce, problem = secrets.token_hex(4) if live else "", sections["problem"]
    setup = prepare(Scenario(sections), nonce=nonce)
    partial = [list(cost.variables) for cost in agents.costs.values() if cost.variables is not None]
    able = "blocks" in setup.choice.method.handles and setup.choice.name != "auto"
    if not (partial and able) or problem["coded"]:
        return setup
    size = len(problem["start"])
    if max(map(max, partial)) >= size:
        return setup  # Opening that agent's site refuses it.
    problem["holds"] = holdings(agents.costs, size, setup.network)
    return prepare(Scenario(sections), nonce=nonce)
