"""`peeropt agent` for a group: several agents in one process, on one port."""

import json
import re
import socket
import threading
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydantic import TypeAdapter

from agent_service.errors import InputError, listing
from agent_service.limits import MAX_AGENTS
from agent_service.problems.base import Problem, Seat, Site
from agent_service.problems.custody import Custody
from agent_service.service.access import Guard
from agent_service.service.addresses import file_name, file_of, in_group
from agent_service.service.enrolment import insist
from agent_service.service.grouping import group_app
from agent_service.service.lifecycle import serve_agents
from agent_service.service.runner import AgentConfig
from agent_service.service.serving import serve
from agent_service.service.store import Store
from agent_service.settings import AgentId
from peeropt.running.local.crowding import allow_many_files

Group = list[int] | list[str]  # Places among the scenario's agents, or ids.
_OPENING = threading.Lock()


class OneAtATime(Custody):
    """Agents open their sites on threads, but a user's factory may keep state, as in a seed."""

    def site(self, problem: Problem, seat: Seat) -> Site:
        with _OPENING:
            return super().site(problem, seat)


def group_from(args: Namespace) -> Group | None:
    """None if the flags name a single agent, with the port to itself. Raises InputError."""
    if args.ids is None and re.fullmatch(r"\s*[0-9]{1,9}\s*", args.index or "0"):
        return None
    if [args.id, args.index, args.ids].count(None) != 2:
        raise InputError("name a group by one of --index and --ids, and without --id")
    group = _places(args.index) if args.ids is None else _ids(args.ids)
    if twice := [one for one, count in Counter(group).items() if count > 1]:
        raise InputError(f"the group names {listing(twice)} more than once")
    if args.outbound_only or args.join:
        flag = "--join" if args.join else "--outbound-only"
        raise InputError(f"{flag} is for a single agent: give each a process of its own")
    if not args.coordinator and not args.state_dir:
        raise InputError("a group needs --coordinator, or a --state-dir that it has used")
    shares_file = args.data and "{id}" not in str(args.data) and len(group) > 1
    if shares_file and not (args.pooled or args.cost):
        raise InputError(
            f"every agent of the group would count all of {args.data}. Give each its own file, "
            "as in --data 'sites/{id}.csv', or its share of this one, with --pooled."
        )
    return group


def _places(text: str) -> list[int]:
    places: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?\s*", part)
        if not found or (first := int(found[1])) > (last := int(found[2] or found[1])):
            raise InputError(
                f"--index takes a place from 0, or ranges as in 0-49, not {text!r:.60}"
            )
        if max(last, len(places)) >= MAX_AGENTS:
            raise InputError(f"--index: a network has at most {MAX_AGENTS:,} agents")
        places += range(first, last + 1)
    return places


def _ids(text: str) -> list[str]:
    with suppress(ValueError, RecursionError):
        if ids := TypeAdapter(list[AgentId]).validate_python(json.loads(text)):
            return ids
    raise InputError(f'--ids takes a JSON list such as ["north", "south"], not {text!r:.60}')


def own_file(pattern: Path, agent: str | None) -> Path:
    """Raises InputError if there is no such file."""
    path = file_of(pattern, agent) if agent else pattern
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return path


async def serve_group(group: Group, shared: AgentConfig, sock: socket.socket) -> None:
    """`shared` has the process's address, and the folder that holds a folder for each agent."""
    allow_many_files()
    ids = [one for one in group if isinstance(one, str)]

    async def find_ids() -> None:
        ids.extend(await _ids_at(list(map(int, group)), shared))

    if not ids:  # Meanwhile the process must show that it is alive.
        await serve(Guard(group_app([]), shared.access), [sock.dup()], shared.access, find_ids())
    await serve_agents([(_config(shared, agent), sock) for agent in ids])


def _config(shared: AgentConfig, agent: str) -> AgentConfig:
    source, folder = shared.source, shared.state_dir
    return replace(
        shared,
        url=in_group(shared.url, agent),
        id=agent,
        source=replace(source, path=source.path and own_file(source.path, agent)),
        state_dir=folder and folder / file_name(agent),
        grouped=True,
    )


async def _ids_at(places: list[int], shared: AgentConfig) -> list[str]:
    """As the state on disk has them, so that no coordinator is needed, or else as it says."""
    kept = _kept_ids(shared.state_dir)
    if all(place in kept for place in places):
        return [kept[place] for place in places]
    if (url := shared.coordinator) is None:
        raise InputError(f"{shared.state_dir} lacks the state of some agents: give --coordinator")
    async with shared.access.client(url, timeout=30) as client:
        roll = await insist(lambda: client.get(f"{url}/v1/network"), url, lambda problem: None)
    ids = [str(agent["id"]) for agent in roll["agents"]]
    if max(places) >= len(ids):
        raise InputError(
            f"this run has no agent at index {max(places)}: the last is {len(ids) - 1}"
        )
    return [ids[place] for place in places]


def _kept_ids(folder: Path | None) -> dict[int, str]:
    """By place. Where agents of two runs have had one place, the later run counts."""
    states = []
    for file in folder.glob("*/agent.json") if folder else ():
        with suppress(InputError):  # The agent itself will name a damaged file.
            states.append(Store(file.parent).load())
    in_order = sorted(filter(None, states), key=lambda saved: saved.issued_at)
    return {saved.assignment.index: saved.assignment.id for saved in in_order}
