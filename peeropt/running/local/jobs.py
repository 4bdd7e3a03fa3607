"""What the supervisor's children do, whether they were forked or spawned."""

import asyncio
import multiprocessing
import os
import pickle
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import httpx

from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.service.access import Access
from agent_service.service.event_loop import run_until_signalled
from agent_service.service.lifecycle import serve_agents
from agent_service.service.routes import app
from agent_service.service.runner import AgentConfig
from agent_service.service.serving import BACKLOG, log_to_stderr, own_url
from agent_service.service.warm_up import warm_up
from coordinator.service import serve_coordinator
from peeropt.running.local.order import Order

REFUSED = 2  # The exit status of a worker whose data cannot be used.
# What uvicorn and httpx import on first use.
_IMPORTED_LATE = (
    "httpcore",
    "anyio._backends._asyncio",
    "uvicorn.lifespan.off",
    "uvicorn.protocols.http.auto",
)


class StartLine:
    """Holds the workers until all have reached it. Each has a pipe's writing end, which closes when
    it arrives or dies, and the pipe then ends for all."""

    def __init__(self) -> None:
        self._reader, self._writer = multiprocessing.Pipe(duplex=False)

    def wait(self) -> None:
        self._writer.close()
        with self._reader, suppress(EOFError, OSError):
            self._reader.recv_bytes()

    def close(self) -> None:
        self._writer.close()
        self._reader.close()


@dataclass
class Coordinating:
    """The coordinator's job."""

    assignments: dict[str, Assignment]

    def run(self, sockets: list[socket.socket], forked: bool, line: StartLine | None) -> None:
        run = next(iter(self.assignments.values())).run  # A launch puts a nonce into it.
        run_until_signalled(serve_coordinator(self.assignments, sockets[0], Access(), tag=run))


@dataclass
class Working:
    """A worker's job: to serve the agents of `order`, each on one of the sockets."""

    order: Order
    coordinator: str
    scratch: Path | None  # Where they keep their state, if they may be restarted.

    def run(self, sockets: list[socket.socket], forked: bool, line: StartLine | None) -> None:
        if not forked:
            self.order.load_code()
            warm_up(self.order.first)
        agents = zip(self.order.assignments, sockets, strict=True)
        served = [(self._config(agent, sock), sock) for agent, sock in agents]
        for sock in sockets:
            sock.listen(BACKLOG)
        run_until_signalled(serve_agents(served, True, line.wait if line else None))

    def _config(self, agent: str, sock: socket.socket) -> AgentConfig:
        return AgentConfig(
            own_url(sock, Access()),
            agent,
            coordinator=self.coordinator,
            source=self.order.sources[agent],
            state_dir=self.scratch and self.scratch / str(self.order.assignments[agent].index),
            allow_faults=True,
        )


Job = Coordinating | Working


def prepare_to_fork() -> None:
    """Do once what every child would otherwise do for itself, in memory of its own."""
    for module in _IMPORTED_LATE:
        with suppress(ImportError):
            import_module(module)
    # FastAPI builds its routes as a request passes them, and this one, in memory, passes all.
    request = httpx.Request("GET", "http://localhost/no-such-route")
    asyncio.run(httpx.ASGITransport(app).handle_async_request(request))


def run_forked(
    job: Job, sockets: list[socket.socket], line: StartLine | None, foreign: Sequence[socket.socket]
) -> None:
    """`foreign` sockets came along with the fork, and would keep a dead agent's port open."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for sock in foreign:
        sock.close()
    _run(job, sockets, line, forked=True)


def run_spawned(job: bytes, sockets: list[socket.socket], line: StartLine | None) -> None:
    """The job is pickled with cloudpickle, which can carry a user's own functions."""
    log_to_stderr("error")
    _run(pickle.loads(job), sockets, line, forked=False)


def _run(job: Job, sockets: list[socket.socket], line: StartLine | None, forked: bool) -> None:
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    try:
        job.run(sockets, forked, line)
    except InputError as error:
        print(f"peeropt: {error}", file=sys.stderr)
        sys.exit(REFUSED)


def _end_with_supervisor() -> None:
    supervisor = multiprocessing.parent_process()
    assert supervisor
    supervisor.join()
    os._exit(1)
