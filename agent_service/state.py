"""An agent's state, as JSON for `GET /v1/state`."""

from functools import lru_cache

import numpy as np
from pydantic_core import to_jsonable_python

from agent_service.agent import Agent
from agent_service.errors import listing, named
from agent_service.limits import DENSE_VARIABLES
from agent_service.network.link import Link
from agent_service.network.members import Roster
from agent_service.numerics.arrays import unpack
from agent_service.problems.base import Model
from agent_service.settings import Json, shown_id
from agent_service.stopping import Verdict
from agent_service.work.iteration import Relayed
from agent_service.work.work import Work

# What `vectors` fills in.
BLANK: Json = {
    "names": [], "x": [], "y": None, "z": None, "members": [], "answer": None, "best": None,
    "violation": None, "view": {}, "report": {}, "inference": {}, "warnings": [],
}  # fmt: skip


def brief_state(agent: Agent, now: float) -> Json:
    """All but the vectors: cheap, and small whatever the problem."""
    reporter, work, plan = agent.reporter, agent.work, agent.work.plan
    awaited = [link.id for link in _awaited(agent)]
    number, root, incarnation = agent.tree.id
    relays = agent.tree.links() if plan and plan.way == "relay" else []
    return {
        "id": shown_id(agent.id),
        "status": agent.status,
        "message": _message(agent, awaited),
        "bad_input": bool(reporter.verdict and reporter.call and reporter.call.bad_input),
        "updates": work.updates,
        "solved_by": _solver(work),
        "mixing": plan.way if plan and plan.way in ("relay", "gossip") else None,
        "residual": work.progress.residual,
        "disagreement": work.progress.disagreement,
        "objective": work.progress.objective,
        "verdict_at_s": agent.tree.cut_off_at or reporter.verdict_at,
        "survey": {"tree": number, "root": shown_id(root), "incarnation": incarnation},
        "missing": [shown_id(member) for member in reporter.missing],
        "waiting_for": [shown_id(neighbor) for neighbor in awaited],
        "removed": [shown_id(one) for one in agent.roster.changes if agent.roster.is_out(one)],
        "neighbors": [
            link.health(now) | {"relay": link in relays} for link in list(agent.links.values())
        ],
    }


def _awaited(agent: Agent) -> list[Link]:
    iteration, reporter = agent.work.iteration, agent.reporter
    down = [link for link in agent.links.values() if not (link.up or link.dormant)]
    late = iteration.schedule.awaited() if iteration and not reporter.is_halted else []
    return list(dict.fromkeys(down + late)) or reporter.awaited()


def _message(agent: Agent, awaited: list[str]) -> str:
    reporter, verdict = agent.reporter, agent.reporter.verdict
    sentences = [f"No word from {named(reporter.missing)}."] if reporter.missing else []
    if outdated := [link.id for link in agent.links.values() if link.outdated]:
        sentences.append(f"An older peeropt runs at {named(outdated)}: upgrade it and restart it.")
    if verdict and not reporter.missing:
        sentences.append(verdict.message)
    elif verdict and verdict.status == "converged":
        sentences.append("The rest have reached the optimum of their own data.")
    elif verdict:
        sentences.append(f"The rest have found no optimum of their own. {verdict.message}")
    elif reporter.call and reporter.call.message:
        sentences.append(reporter.call.message)
    return " ".join(sentences) or (f"Waiting for {listing(awaited)}." if awaited else "")


def _solver(work: Work) -> str:
    """The method that is doing the work, where the user's name leaves a choice."""
    if work.plan and work.plan.way == "newton" and not work.choice.is_nrc:
        return "newton"
    name = (work.iteration.method if work.iteration else work.choice.method).name
    return "nrc" if name == "auto" else name


def vectors(agent: Agent) -> Json:
    """The iterate in the user's units, the method's own variables, and the certified answer."""
    work, verdict = agent.work, agent.reporter.verdict
    model, x = work.model, work.x
    shown: Json = {"report": work.site.report()}
    if model is None or x is None or work.plan is None:
        return shown
    shown |= {
        "x": model.to_user(x).tolist(),
        "violation": model.region.violation(x),
        "view": model.view(x),
        "best": _best(agent, model),
        **_trackers(work),
    }
    if verdict and agent.status == "converged":
        # With localized blocks there is no one point, and each agent's own blocks were tested.
        shown |= _answer(model, verdict) if len(verdict.point) else {"answer": shown["x"]}
    plan, founders = work.plan, tuple(agent.assignment.members)
    members = _members(founders, tuple(plan.changes.items()), tuple(plan.absent))
    shown = to_jsonable_python(shown, inf_nan_mode="null")  # JSON has no infinity and no NaN.
    return shown | {"names": model.names, "members": members, "warnings": model.warnings}


@lru_cache(maxsize=8)  # The agents of one process then share one list.
def _members(
    founders: tuple[str, ...], changes: tuple[tuple[str, int], ...], absent: tuple[str, ...]
) -> list[int | str]:
    left_out = set(absent)
    return [
        shown_id(one) for one in Roster(founders, dict(changes)).members() if one not in left_out
    ]


def _trackers(work: Work) -> Json:
    if work.iteration:
        return work.iteration.method.show()
    terms = work.newton_terms()
    return {"y": terms[0].tolist(), "z": terms[1].tolist()} if terms else {}


def _best(agent: Agent, model: Model) -> Json | None:
    """The lowest point that this agent knows the network's objective at."""
    verdict, iteration = agent.reporter.verdict, agent.work.iteration
    reading = agent.supervisor.board.best if agent.supervisor else None
    if verdict:
        point, objective = verdict.point, verdict.objective
    elif agent.supervisor and isinstance(iteration, Relayed):
        point, objective = iteration.point, iteration.objective
        if reading and reading.objective < objective:
            point, objective = reading.point, reading.objective
        elif not iteration.is_whole:
            return None  # The iterates have moved on, to where a late agent's cost is not known.
    elif reading:
        point, objective = reading.point, reading.objective
    else:
        return None
    fits = len(point) == len(model.start)
    return {"x": model.to_user(point).tolist(), "objective": objective} if fits else None


def _answer(model: Model, verdict: Verdict) -> Json:
    point, objective = verdict.point, verdict.objective or 0.0
    dense = verdict.sample and len(point) <= DENSE_VARIABLES
    hessian = unpack(verdict.sample.totals.curvature) if dense and verdict.sample else None
    value = objective - model.region.value(point)
    return {
        "answer": model.to_user(point).tolist(),
        "violation": model.region.violation(point),
        "objective": objective,
        "inference": model.inference(
            point, value, np.empty((0, 0)) if hessian is None else hessian
        ),
    }
