"""What the page draws of each kind of problem, from the agents' whole states."""

import numpy as np

from agent_service.problems.base import Problem
from agent_service.problems.localization.fixes import Fixes
from agent_service.problems.regression import Regression
from agent_service.settings import Json
from peeropt.watch.grids import grid

_MOST_COEFFICIENTS = 40
_MOST_TARGETS = 24

Known = dict[str, Json]  # By agent, the states that have an iterate.


def picture(known: Known, problem: Problem | None) -> Json | None:
    """By `type`: `targets`, `power`, `grid` or `coefficients`. None until there is an iterate."""
    if not known:
        return None
    view = next(iter(known.values()))["view"]
    if "power" in view:
        return _power(known)
    if "ties" in view:
        return grid(known)
    if "outputs" in view:
        return _outputs(known)
    return _targets(known, problem) if "targets" in view else _coefficients(known, problem)


def _power(known: Known) -> Json:
    stations = [
        {"id": agent} | {key: state["view"].get(key, []) for key in ("power", "users", "channels")}
        for agent, state in known.items()
        if "power" in state["view"]
    ]
    return {"type": "power", "stations": stations}


def _outputs(known: Known) -> Json:
    """A dispatch's only shared variable is the price. Each unit's output is known at one agent."""
    rows, total = [], 0.0
    for agent, state in known.items():
        view = state["view"]
        for unit, output in zip(view.get("units", ()), view.get("outputs", ()), strict=True):
            answer = [output] if state["answer"] else None
            rows.append({"name": unit, "estimates": [(agent, [output])], "answer": answer})
            total += output or 0.0
    drawn = {"type": "coefficients", "rows": rows[:_MOST_COEFFICIENTS], "count": len(rows)}
    return drawn | {"title": "Output by unit", "note": f"{total:.6g} in all"}


def _gather(known: Known, width: int, labels: str, most: int) -> tuple[list[Json], int]:
    """For the first `most` labels, each agent's `width` numbers and the answer; and their count.

    It goes by name, since with localized blocks each agent holds only some of the variables.
    """
    rows: dict[str, Json] = {}
    seen: set[str] = set()
    for agent, state in known.items():
        names = state["view"].get(labels) or state[labels]
        seen.update(names)
        for k, name in enumerate(names):
            if name not in rows and len(rows) == most:
                continue
            row = rows.setdefault(
                name, {"name": name, "estimates": [], "trails": [], "answer": None}
            )
            own = slice(k * width, (k + 1) * width)
            row["estimates"].append((agent, state["x"][own]))
            if "trail" in state:
                row["trails"].append([x[own] for x in state["trail"]])
            if state["answer"] and state["status"] == "converged":
                row["answer"] = state["answer"][own]
    return list(rows.values()), len(seen)


def _coefficients(known: Known, problem: Problem | None) -> Json:
    rows, count = _gather(known, 1, "names", _MOST_COEFFICIENTS)
    for row, error in zip(rows, _standard_errors(list(known.values()), problem), strict=False):
        row["error"] = error if row["answer"] else None
    title = "Coefficients" if isinstance(problem, Regression) else "Variables"
    return {"type": "coefficients", "title": title, "rows": rows, "count": count}


def _standard_errors(states: list[Json], problem: Problem | None) -> list[float]:
    """Each agent knows the usual ones. Robust ones are a sum over all, as in the result."""
    inference: Json = next((state["inference"] for state in states if state["inference"]), {})
    if "covariance_term" in inference and "standard_errors" not in inference and problem:
        inference = problem.assemble(states)
    return inference.get("standard_errors") or []


def _targets(known: Known, problem: Problem | None) -> Json:
    states = list(known.values())
    axes = len(states[0]["x"]) // len(states[0]["view"]["targets"])
    rows, count = _gather(known, axes, "targets", _MOST_TARGETS)
    sensors = [(a, at) for a, s in known.items() if (at := s["view"].get("position"))]
    drawn = {"type": "targets", "rows": rows, "count": count, "axes": axes, "sensors": sensors}
    if not (problem and problem.moving):
        _add_covariances(rows, states)
        return drawn
    compared = problem.assemble(states)
    for row, optimum in zip(rows, np.reshape(compared["optimum"], (-1, axes)), strict=False):
        row["optimum"] = optimum.tolist()
    # Like the error, a root mean square distance: from an estimate to the mean of all agents'.
    spread = np.sqrt(axes * np.var(np.array([s["x"] for s in states], float), axis=0).mean())
    return drawn | {"measured": {"tracking_error": compared["tracking_error"], "spread": spread}}


def _add_covariances(rows: list[Json], states: list[Json]) -> None:
    """For each answer's error ellipse, seen from above, once the sensors show their fit."""
    if fixes := Fixes.of(states):
        covariances = dict(zip(fixes.names, fixes.covariances()[:, :2, :2], strict=True))
        for row in rows:
            if np.isfinite(covariance := covariances[row["name"]]).all():
                row["covariance"] = covariance.tolist()
