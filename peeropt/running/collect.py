"""A result, put together from the agents' final states."""

import numpy as np

from agent_service.errors import InputError
from agent_service.problems.base import Problem
from agent_service.settings import Json, shown_id
from peeropt.results.result import Result
from peeropt.running.picture import Picture, States
from peeropt.running.referee import Outcome
from peeropt.running.setup import Setup

_COUNTS = ("updates", "messages_sent", "bytes_sent")


def make_result(
    setup: Setup, outcome: Outcome, states: States, history: list[Json], now: float
) -> Result:
    """Raises InputError if the agents refused their data."""
    return result_of(setup.problem, setup.choice.name, outcome, states, history, now)


def result_of(
    problem: Problem, method: str, outcome: Outcome, states: States, history: list[Json], now: float
) -> Result:
    """`make_result`, for a caller that has no scenario."""
    if outcome.bad_input:
        raise InputError(outcome.message)
    inside = [state for agent in outcome.members if (state := states[agent]) and state["x"]]
    converged = outcome.status == "converged"
    inside = inside if converged else list(map(_at_its_best, _largest_groups(inside)))
    holders = {
        agent for part in {s["part"]: s["members"] for s in inside}.values() for agent in part
    }
    fields: Json = {"solution": [], "names": [], "objective": None}
    details: Json = {"kind": problem.kind, "method": method}
    if outcome.groups:
        details["groups"] = [[shown_id(agent) for agent in group] for group in outcome.groups]
    if inside:
        fields = _combine(inside, converged)
        details |= {key: inside[0][key] for key in ("solved_by", "mixing")}
        if "constraints" in problem.features_used():
            details["violation"] = max(state["violation"] or 0.0 for state in inside)
        if kept := {row["id"]: row["age_s"] for s in inside for row in s.get("kept", ())}:
            away = set(map(shown_id, Picture(states).absent))
            details["kept"] = [{"id": one, "age_s": kept[one]} for one in kept if one in away]
        details |= problem.assemble(inside)
    fields = {key: details.pop(key, value) for key, value in fields.items()}
    warnings = [text for state in inside for text in state["warnings"]]
    warnings += details.pop("warnings", [])
    ended = [state["verdict_at_s"] for state in inside if state["verdict_at_s"] is not None]
    is_final = ended and len(ended) == len(inside) and (converged or len(holders) == len(inside))
    return Result(
        status=outcome.status,
        message=outcome.message,
        solution=np.array(fields["solution"], float),
        names=fields["names"],
        objective=fields["objective"],
        seconds=max(ended) if is_final else now,
        agents=[_row(agent, state) for agent, state in states.items()],
        members=[agent for agent in map(shown_id, states) if agent in holders],
        history=history,
        details=details,
        missing=[shown_id(agent) for agent in Picture(states).absent],
        warnings=list(dict.fromkeys(warnings)),
    )


def _at_its_best(state: Json) -> Json:
    """An agent with limits of its own keeps the best point that the network has been at."""
    best = state["best"]
    return state | best | {"best": None} if best and "own_objective" in best else state


def _largest_groups(states: list[Json]) -> list[Json]:
    """Agents that cannot hear each other solve different problems, and only one can be shown."""
    largest: dict[str, list[int | str]] = {}
    for state in states:
        if len(state["members"]) > len(largest.get(state["part"], ())):
            largest[state["part"]] = state["members"]
    return [state for state in states if state["members"] == largest.get(state["part"])]


def _combine(states: list[Json], converged: bool) -> Json:
    """The certified answer; or the lowest point that is known, with its objective; or else the
    mean of the agents' copies of each variable."""
    first = states[0]
    is_shared = all((s["names"], s["answer"]) == (first["names"], first["answer"]) for s in states)
    if converged and first["answer"] is not None and is_shared:  # Localized blocks are not.
        return {
            "solution": first["answer"],
            "names": first["names"],
            "objective": first["objective"],
        }
    known = [s["best"] for s in states if s["best"] and s["best"]["objective"] is not None]
    if known:
        best = min(known, key=lambda point: point["objective"])
        return {"solution": best["x"], "names": first["names"], "objective": best["objective"]}
    copies: dict[str, list[float]] = {}
    for state in states:
        for name, value in zip(state["names"], state["x"], strict=True):
            copies.setdefault(name, []).append(np.nan if value is None else value)
    solution = [sum(values) / len(values) for values in copies.values()]
    parts = [state.get("own_objective") for state in states]
    objective = first["objective"] if None in parts else sum(parts)  # type: ignore[arg-type]
    return {"solution": solution, "names": list(copies), "objective": objective}


def _row(agent: str, state: Json | None) -> Json:
    state = state or {"status": "unreachable", "x": [], "report": {}} | dict.fromkeys(_COUNTS, 0)
    shown = {key: state[key] for key in ("status", "x", *_COUNTS)}
    return {"id": shown_id(agent), **shown, **state["report"]}
