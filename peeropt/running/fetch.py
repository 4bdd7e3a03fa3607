"""The result of a network that someone else started, from its agents alone."""

import asyncio
import math
import time

from agent_service.errors import InputError, listing
from agent_service.problems import parse_problem
from agent_service.service.access import Access
from agent_service.settings import Json
from peeropt.results.result import Result
from peeropt.running.advice import on_left_behind
from peeropt.running.client import Client
from peeropt.running.collect import result_of
from peeropt.running.overview import CHANGING, overview
from peeropt.running.picture import Picture, States, lineage_in
from peeropt.running.referee import Outcome

_CHANGE_S = 20.0  # How long a result is awaited unasked, while the scenario is being changed.
_COORDINATOR_S = 10.0  # For the reply of one that has only just been started.
_FOLLOWING_S = 10.0  # For agents that had joined the last run to follow into this one.
_LOOK_S = 0.3
_NOT_YET = "Not converged yet."
_FINAL = ("converged", "stopped", "diverged")


async def fetch_result(
    url: str, access: Access, wait_s: float | None = None, run: str | None = None
) -> Result:
    """Where the network at `url` stands, once it has a verdict or `wait_s` is over. By default it
    waits only for a change of scenario that is under way.

    Raises InputError rather than give the result of another scenario than that of `run`, or than
    the one that the coordinator serves.
    """
    ends = time.monotonic() + (_CHANGE_S if wait_s is None else wait_s)
    joiners_due = math.inf
    while True:
        waits, began = wait_s is not None, time.monotonic()
        async with Client(url, access) as client:
            try:
                states = await client.discover()
                served = await client.served_run(states, _COORDINATOR_S)
                waits = waits or _is_changing(Picture(states), served)
                is_last = not waits or time.monotonic() >= ends
                is_final = overview(states)["status"] in _FINAL
                if is_final and on_left_behind(Picture(states), url):
                    joiners_due = min(joiners_due, began + _FOLLOWING_S)
                    is_final = began >= joiners_due
                if is_last or is_final:
                    result = await read_result(client, served, run)
                    if is_last or not result.message.startswith(_NOT_YET):
                        return result
            except InputError as error:
                if not waits or time.monotonic() >= ends or "PEEROPT_TOKEN" in str(error):
                    raise
        await asyncio.sleep(max(_LOOK_S, time.monotonic() - began))  # Agents need time to work.


def _is_changing(picture: Picture, served: str | None) -> bool:
    members = [state for agent in picture.members if (state := picture.states[agent])]
    if any(state["status"] == "starting" for state in members):
        return True
    is_new = picture.lineage[1:] and any(state["seconds"] < _CHANGE_S for state in members)
    return bool(is_new or (picture.run and served not in (None, picture.run)))


async def read_result(client: Client, served: str | None = None, run: str | None = None) -> Result:
    """`fetch_result`, at once, through a client that may know the agents already."""
    found = await client.discover(brief=False)
    picture = Picture(found)
    begun = {agent: state for agent, state in found.items() if state and state["run"]}
    if not begun:
        raise InputError(f"the run at {client.url} has not begun, or none of its agents answers")
    if run not in (None, picture.run):
        raise InputError(
            f"the network at {client.url} runs another scenario. Start its coordinator on this one."
        )
    if served not in (None, picture.run):
        raise InputError(f"there is no result yet. {CHANGING}")
    _refuse_mixed_runs({agent: begun[agent] for agent in picture.members if agent in begun})
    current = [agent for agent, state in begun.items() if state["run"] == picture.run]
    runs = await client.command("GET", "/v1/run", current)
    states = {agent: found[agent] for agent in _in_order(found, runs)}
    outcome = _outcome(states, client.url)
    witness = next((a for a in outcome.members if a in runs), next(iter(runs)))
    history = (await client.history(witness, brief=True))["surveys"]
    problem, state = parse_problem(runs[witness]["problem"]), begun[witness]
    return result_of(problem, state["method"], outcome, states, history, state["seconds"])


def _refuse_mixed_runs(states: dict[str, Json]) -> None:
    runs: dict[str, list[str]] = {}
    for agent, state in states.items():
        runs.setdefault(lineage_in(state)[-1], []).append(agent)
    if len(runs) > 1:
        sides = "; ".join(map(listing, runs.values()))
        raise InputError(f"the agents are in different runs, so there is no one result: {sides}")


def _in_order(states: States, runs: dict[str, Json]) -> list[str]:
    """As in the scenario, whichever agent was asked first: a solution may follow that order."""
    places = {agent: k for k, agent in enumerate(next(iter(runs.values()))["members"])}
    places |= {agent: run["index"] for agent, run in runs.items()}
    return sorted(states, key=lambda agent: (places.get(agent, math.inf), agent))


def _outcome(states: States, url: str) -> Outcome:
    picture, summary = Picture(states), overview(states, url=url)
    for state in picture.present.values():
        if state["bad_input"]:
            return Outcome("stopped", state["message"], picture.members, bad_input=True)
    status, message = summary["status"], summary["message"]
    if status not in ("converged", "stopped", "diverged", "partitioned"):
        status, message = "stopped", f"{_NOT_YET} {message}"
    groups = [list(map(str, group)) for group in summary["groups"]]
    return Outcome(status, message, picture.members, groups=groups)
