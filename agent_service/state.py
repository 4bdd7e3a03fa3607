"""An agent's state, as JSON for `GET /v1/state`."""

from functools import lru_cache

import numpy as np
from pydantic_core import to_jsonable_python

from agent_service.agent.agent import Agent
from agent_service.agent.keeping import latest
from agent_service.agent.messages import Deposit
from agent_service.agent.solvers.relayed import Relayed
from agent_service.errors import listing, named
from agent_service.limits import DENSE_VARIABLES
from agent_service.network.link import Link
from agent_service.network.members import Roster
from agent_service.numerics.arrays import unpack
from agent_service.problems.base import Model
from agent_service.settings import Json, shown_id
from agent_service.stopping import Verdict
from agent_service.stopping.standing import StandIn

# What `vectors` fills in.
BLANK: Json = {
    "names": [], "x": [], "y": None, "z": None, "members": [], "answer": None, "best": None,
    "violation": None, "view": {}, "report": {}, "inference": {}, "warnings": [],
}  # fmt: skip
_ALONE = "The rest have reached the optimum of their own data."
_PROVISIONAL = (
    "The rest have gone as far as the last models allow, which were taken too far from the answer "
    "to vouch for it."
)


def brief_state(agent: Agent, now: float) -> Json:
    """All but the vectors: cheap, and small whatever the problem."""
    member, work, solver = agent.member, agent.work, agent.work.solver
    awaited = [link.id for link in _awaited(agent)]
    number, root, incarnation = agent.tree.id
    relays = agent.tree.links() if solver and solver.mixing == "relay" else []
    return {
        "id": shown_id(agent.id),
        "status": agent.status,
        "message": _message(agent, awaited),
        "bad_input": bool(member.conclusion and member.conclusion.bad_input),
        "updates": work.updates,
        "solved_by": solver.name if solver else _named(work.choice.method.name),
        "mixing": solver.mixing if solver else None,
        "residual": work.progress.residual,
        "disagreement": work.progress.disagreement,
        "objective": work.progress.objective,
        "verdict_at_s": agent.tree.cut_off_at or member.verdict_at,
        "survey": {"tree": number, "root": shown_id(root), "incarnation": incarnation},
        "missing": [shown_id(one) for one in agent.away],
        "keeps": work.keeps,
        "kept": [
            {"id": shown_id(one.agent), "age_s": max(now - one.taken_at, 0.0)}
            for one in latest([*agent.keeper.kept, *_at_first_hand(agent)]).values()
            if not agent.roster.is_out(one.agent)
        ],
        "waiting_for": [shown_id(neighbor) for neighbor in awaited],
        "removed": [shown_id(one) for one in agent.roster.changes if agent.roster.is_out(one)],
        "neighbors": [
            link.health(now) | {"relay": link in relays} for link in list(agent.links.values())
        ],
    }


def _at_first_hand(agent: Agent) -> list[Deposit]:
    """The root's deposits, and those of this agent's silent neighbors, which it has even while
    there is no root."""
    if not agent.work.keeps:
        return []
    silent = {link.id: link for link in agent.links.values() if not link.up}
    held = [one for one in agent.keeper.held(silent.values()) if one.agent in silent]
    return held + (agent.root.kept if agent.root else [])


def _awaited(agent: Agent) -> list[Link]:
    member, schedule = agent.member, agent.work.solver and agent.work.solver.schedule
    down = [link for link in agent.links.values() if not (link.up or link.dormant)]
    late = schedule.awaited() if schedule and not member.is_halted else []
    return list(dict.fromkeys(down + late)) or member.awaited()


def _message(agent: Agent, awaited: list[str]) -> str:
    member, verdict = agent.member, agent.member.verdict
    sentences = [f"No word from {named(member.missing)}."] if member.missing else []
    if outdated := [link.id for link in agent.links.values() if link.outdated]:
        sentences.append(f"An older peeropt runs at {named(outdated)}: upgrade it and restart it.")
    if verdict and not member.missing:
        sentences.append(verdict.message)
    elif verdict and verdict.status == "converged":
        has_models = {one.agent for one in agent.keeper.kept} >= set(member.missing)
        sentences.append(_PROVISIONAL if has_models or verdict.message == "" else _ALONE)
    elif verdict:
        sentences.append(f"The rest have found no optimum of their own. {verdict.message}")
    elif member.hold and member.hold.message:
        sentences.append(member.hold.message)
    return " ".join(sentences) or (f"Waiting for {listing(awaited)}." if awaited else "")


def _named(method: str) -> str:
    return "nrc" if method == "auto" else method


def vectors(agent: Agent, kept: list[Json]) -> Json:
    """The iterate in the user's units, the method's own variables, and the certified answer.
    `kept` is the brief state's."""
    work, verdict, solver = agent.work, agent.member.verdict, agent.work.solver
    shown: Json = {"report": work.site.report()}
    if solver is None or work.plan is None:
        return shown
    model = solver.model
    shown |= {"best": _best(agent, model)} | solver.show()
    names = shown.pop("names")
    if verdict and agent.status == "converged":
        # Where agents hold different variables there is no one point, and each one's were tested.
        shown |= _answer(agent, verdict, kept) if len(verdict.point) else {"answer": shown["x"]}
    plan, founders = work.plan, tuple(agent.assignment.members)
    members = _members(founders, tuple(plan.changes.items()), tuple(plan.absent))
    shown = to_jsonable_python(shown, inf_nan_mode="null")  # JSON has no infinity and no NaN.
    return shown | {"names": names, "members": members, "warnings": model.warnings}


@lru_cache(maxsize=8)  # The agents of one process then share one list.
def _members(
    founders: tuple[str, ...], changes: tuple[tuple[str, int], ...], absent: tuple[str, ...]
) -> list[int | str]:
    left_out = set(absent)
    return [
        shown_id(one) for one in Roster(founders, dict(changes)).members() if one not in left_out
    ]


def _best(agent: Agent, model: Model) -> Json | None:
    """The lowest point that this agent knows the network's objective at."""
    verdict, solver = agent.member.verdict, agent.work.solver
    reading = agent.root.inquirer.best if agent.root else None
    if verdict:
        point, objective = verdict.point, verdict.objective
    elif agent.root and isinstance(solver, Relayed):
        point, objective = solver.point, solver.objective
        if reading and reading.objective < objective:
            point, objective = reading.point, reading.objective
        elif not solver.is_whole:
            return None  # The iterates have moved on, to where a late agent's cost is not known.
    elif reading:
        point, objective = reading.point, reading.objective
    else:
        return None
    fits = len(point) == len(model.start)
    return {"x": model.to_user(point).tolist(), "objective": objective} if fits else None


def _answer(agent: Agent, verdict: Verdict, kept: list[Json]) -> Json:
    """With the inference of absent members, which several agents may then give."""
    model, point, objective = agent.work.model, verdict.point, verdict.objective or 0.0
    assert model
    hessian = np.empty((0, 0))
    if verdict.sample and len(point) <= DENSE_VARIABLES:
        hessian = unpack(verdict.sample.totals.curvature)
    value = objective - model.region.value(point)
    deposits = {shown_id(name): one for name, one in latest(_at_first_hand(agent)).items()}
    for row in kept:
        if one := deposits.get(row["id"]):
            values = value, StandIn(one.sample, one.misses, len(point)).value(point)
            row["inference"] = model.inference_for(one.inference, point, values, hessian)
    return {
        "answer": model.to_user(point).tolist(),
        "violation": model.violation(point),
        "objective": objective,
        "inference": model.inference(point, value, hessian),
        "kept": kept,
    }
