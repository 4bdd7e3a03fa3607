"""A live network on this machine: start it, disturb it, await its answer, stop it."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from itertools import chain
from typing import IO, Any

import cloudpickle

from agent_service.errors import InputError, listing
from agent_service.network.faults import Fault
from agent_service.service.access import Access
from agent_service.settings import Json, parse
from peeropt.results.result import Result
from peeropt.running.client import Client
from peeropt.running.collect import make_result
from peeropt.running.local.order import Order
from peeropt.running.local.spawn import spawn_supervisor
from peeropt.running.picture import States
from peeropt.running.referee import Outcome, Referee
from peeropt.running.setup import Setup

_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # On Windows SIGTERM is as abrupt.
# Between looks at a run. The pause grows with the run, and so adds at most a tenth to its length.
_FIRST_LOOK_S, _LONGEST_LOOK_S = 0.01, 0.25
_LISTED_A_SECOND = 2000  # Agents, over all requests for the coordinator's list of them.


class LiveNetwork:
    """Real HTTP agents on loopback. `urls` and `pids` are by agent id, as text."""

    def __init__(self, setup: Setup, started: Json, client: Client) -> None:
        self.urls: dict[str, str] = client.urls
        self.pids: dict[str, int] = started["pids"]
        self.coordinator_url: str = started["coordinator"]["url"]
        self.coordinator_pid: int = started["coordinator"]["pid"]
        self._setup, self._client = setup, client
        self._faults = list(setup.faults)
        self._began = time.monotonic()
        self._disturbed = False
        self._dead: list[str] = []

    async def states(self) -> dict[str, dict[str, Any] | None]:
        """Each agent's `/v1/state`; None for one that does not answer."""
        return await self._client.discover(brief=False)

    async def inject(self, kind: str, **keys: Any) -> None:
        """Add a fault, with the keys of a scenario's `[[faults]]`. `start_s` counts from now."""
        fault = parse(Fault, {"kind": kind, **keys}, "fault")
        await self._client.inject(fault)
        self._faults.append(fault.model_copy(update={"start_s": self._now() + fault.start_s}))

    async def heal(self) -> None:
        """End every fault."""
        await self._client.heal()
        self._faults, self._disturbed = [], True

    def kill(self, agent: int | str) -> None:
        """SIGKILL the agent's process, which is then started again."""
        os.kill(self.pids[str(agent)], _KILL)
        self._disturbed = True

    async def remove(self, agent: int | str) -> None:
        """Take an agent out, dead or alive. The rest go on to their own optimum."""
        await self._client.set_members([str(agent)], False)

    async def reload(self, agent: int | str) -> None:
        """Have an agent read its data again."""
        await self._client.reload([str(agent)])

    async def result(
        self,
        seconds: float | None = None,
        on_progress: Callable[[dict[str, Any]], None] | None = None,
    ) -> Result:
        """Wait until the run is over, or for `seconds`, which is `stop.seconds` by default."""
        limit = self._now() + (seconds or self._setup.stop.seconds)
        referee = Referee(self._setup, self._faults, limit)
        referee.is_confirmed &= not self._disturbed
        self._disturbed = True  # Whatever happens from here on, the next call looks afresh.
        sentinel, pause = next(iter(self.urls)), _FIRST_LOOK_S
        while True:
            # One agent's state says how the whole network fares; the rest are read only at the end.
            state = await self._client.state(sentinel, brief=True)
            if state and on_progress:
                on_progress(state)
            now, busy = self._now(), state is not None and state["status"] == "running"
            unconfirmed = not referee.is_confirmed
            if (
                now >= limit
                or self._dead
                or (now > referee.settled_at if unconfirmed else not busy)
            ):
                states = await self._client.discover(brief=False)
                if outcome := await self._outcome(referee, states, now):
                    return await self._result(outcome, states)
                running = (a for a, s in states.items() if s and s["status"] == "running")
                sentinel = next(running, sentinel)
            await asyncio.sleep(pause)
            pause = min(1.1 * pause, _LONGEST_LOOK_S)

    async def _outcome(self, referee: Referee, states: States, now: float) -> Outcome | None:
        if self._dead:
            message = f"The process of agent {listing(self._dead)} died."
            return Outcome("stopped", message, list(states))
        if referee.is_confirmed or now >= referee.limit_s:
            return referee.outcome(states, now)
        with suppress(InputError):  # One that has just died is a disturbance in itself.
            await self._client.command("POST", "/v1/check", referee.confirmers(states))
        return None

    async def _result(self, outcome: Outcome, states: States) -> Result:
        witness = next((agent for agent in outcome.members if states[agent]), None)
        past = (await self._client.history(witness, brief=True))["surveys"] if witness else []
        return make_result(self._setup, outcome, states, past, self._now())

    def _now(self) -> float:
        return time.monotonic() - self._began


@asynccontextmanager
async def launch(
    setup: Setup,
    *,
    processes: int | None = None,
    restarts: bool = False,
    on_stage: Callable[[str], None] = lambda stage: None,
    supervisor: subprocess.Popen[bytes] | None = None,
) -> AsyncIterator[LiveNetwork]:
    """Start the network, and yield it once every agent has its assignment. Raises InputError.

    By default there is a process for each core or, with `restarts`, for each agent.
    """
    supervisor = supervisor or spawn_supervisor()
    assert supervisor.stdin and supervisor.stdout
    events = _read_lines(supervisor.stdout)
    try:
        if processes is not None and processes < 1:
            raise InputError(f"there must be at least 1 process, not {processes}")
        await asyncio.to_thread(_place_order, supervisor, setup, processes, restarts)
        while (started := await _next_event(events))["event"] != "started":
            on_stage(started["event"])
        on_stage("starting")
        async with Client(started["coordinator"]["url"], Access(), started["urls"]) as client:
            network = LiveNetwork(setup, started, client)
            following = asyncio.ensure_future(_follow(events, network))
            try:
                await _await_ready(network, client, following)
                yield network
            finally:
                following.cancel()
    finally:
        with suppress(OSError):
            supervisor.stdin.close()
        try:
            supervisor.wait(2)
        except subprocess.TimeoutExpired:  # It is deep in a compilation, and has no children yet.
            supervisor.kill()
            supervisor.wait()


def _place_order(
    supervisor: subprocess.Popen[bytes], setup: Setup, processes: int | None, restarts: bool
) -> None:
    order = Order(
        setup.assignments, setup.sources, processes, restarts, setup.plugins, setup.folder,
        setup.choice.method,
    )  # fmt: skip
    try:
        packed = cloudpickle.dumps(order)
    except Exception as error:
        raise InputError(f"a cost cannot be handed to another process: {error}") from error
    assert supervisor.stdin
    with suppress(BrokenPipeError):  # Its end is reported by `_next_event`.
        supervisor.stdin.write(len(packed).to_bytes(8, "little"))
        supervisor.stdin.write(json.dumps(list(map(str, sys.path))).encode() + b"\n" + packed)
        supervisor.stdin.flush()


def _read_lines(pipe: IO[bytes]) -> asyncio.Queue[bytes]:
    """The pipe's lines, and an empty one at its end. Only a thread can wait for one on Windows."""
    lines: asyncio.Queue[bytes] = asyncio.Queue()
    loop = asyncio.get_running_loop()

    def read() -> None:
        with pipe, suppress(RuntimeError):  # The loop may have closed.
            for line in chain(pipe, [b""]):
                loop.call_soon_threadsafe(lines.put_nowait, line)

    threading.Thread(target=read, daemon=True).start()
    return lines


async def _next_event(events: asyncio.Queue[bytes]) -> Json:
    if not (line := await events.get()):
        raise RuntimeError("the agents' processes ended unexpectedly")
    event = json.loads(line)
    if event["event"] == "refused":
        raise InputError(event["message"])
    return event


async def _follow(events: asyncio.Queue[bytes], network: LiveNetwork) -> None:
    while line := await events.get():
        event = json.loads(line)
        network.pids.update(event.get("pids", {}))
        network._dead += event.get("agents", [])
        if event["event"] == "refused":
            print(f"peeropt: {event['message']}", file=sys.stderr)
    network._dead += network.urls


async def _await_ready(
    network: LiveNetwork, client: Client, following: asyncio.Future[None]
) -> None:
    while not ((roll := await client.roll()) and roll["ready"]):
        if following.done() or network._dead:
            raise RuntimeError("the agents' processes ended unexpectedly")
        await asyncio.sleep(max(0.02, len(network.urls) / _LISTED_A_SECOND))
    for agent in {pid: agent for agent, pid in network.pids.items()}.values():
        while not network._dead:
            state = await client.state(agent, brief=True)
            if state and state["status"] != "starting":
                network._began = time.monotonic() - state["seconds"]
                break
            await asyncio.sleep(0.01)
