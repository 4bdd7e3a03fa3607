"""The process that starts a local network, and restarts its workers.

It checks the data and readies the kernels once. Where that is safe it then forks the coordinator
and the workers, which so share its memory and start at once; elsewhere it spawns them. Each child
is handed its bound sockets, so no port is ever bound twice. When the launcher ends, all are killed.
"""

import gc
import multiprocessing
import os
import pickle
import shutil
import signal
import socket
import tempfile
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NoReturn

import cloudpickle

from agent_service.errors import InputError
from agent_service.service.access import Access
from agent_service.service.serving import bind, listen, log_to_stderr, own_url
from agent_service.service.warm_up import warm_up
from peeropt.running.local import jobs
from peeropt.running.local.crowding import share_out, slowed
from peeropt.running.local.order import Order
from peeropt.running.local.pipes import Launcher
from peeropt.running.local.spawn import may_fork

_HOST = "127.0.0.1"
_ACCESS = Access()
_RESTART_PAUSE_S = 0.2  # So that a worker that keeps dying does not take a whole core.
_REFUSED_PAUSE_S = 2.0  # Its data may be put right, and then a restart succeeds.


@dataclass
class _Worker:
    """Some agents, their sockets, and the process that serves them or the time of its restart."""

    job: jobs.Working
    sockets: list[socket.socket]
    process: BaseProcess | None = None
    restart_at: float = 0.0

    @property
    def agents(self) -> list[str]:
        return list(self.job.order.assignments)


class Supervisor:
    """Carries out one `Order`, and tells the launcher what becomes of it."""

    def __init__(self) -> None:
        self._launcher = Launcher()
        self._workers: list[_Worker] = []
        self._scratch: Path | None = None
        self._forks = may_fork()

    def main(self) -> NoReturn:
        try:
            if packed := self._launcher.read_order():
                self._launcher.when_gone(self._end, threadless=self._forks)
                signal.signal(signal.SIGTERM, lambda *_: self._end())
                order = pickle.loads(packed)
                self._start_all(order, self._prepare(order))
                self._supervise(order.restarts)
        except InputError as error:
            self._launcher.tell("refused", message=str(error))
        except Exception:
            traceback.print_exc()
        finally:
            self._end()

    def _end(self) -> NoReturn:
        try:
            children = multiprocessing.active_children()
            for child in children:
                child.kill()
            for child in children:
                child.join()
            if self._scratch:
                shutil.rmtree(self._scratch, ignore_errors=True)
        finally:
            os._exit(0)

    def _prepare(self, order: Order) -> list[list[str]]:
        """The agents of each worker. Raises InputError for too many links, or else bad data."""
        shares = share_out(order, self._forks)
        log_to_stderr("error")
        order.load_code()
        sites = order.open_sites()
        self._launcher.tell("compiling")
        warm_up(order.first)
        # A library may have started threads meanwhile, whose locks a fork would copy as held.
        if self._forks and not _is_only_thread():
            self._forks, shares = False, share_out(order, forks=False)
        if self._forks:
            for agent, site in sites.items():
                order.sources[agent].opened.append(site)
            jobs.prepare_to_fork()
            gc.freeze()  # So that collections in the children leave the shared pages alone.
        return shares

    def _start_all(self, order: Order, shares: list[list[str]]) -> None:
        order.assignments = slowed(order.assignments, len(shares))
        self._scratch = Path(tempfile.mkdtemp(prefix="peeropt-")) if order.restarts else None
        with listen(_HOST, 0, _ACCESS) as door:
            url = own_url(door, _ACCESS)
            coordinator = self._start(jobs.Coordinating(order.assignments), [door])
        urls: dict[str, str] = {}
        pids: dict[str, int | None] = {}
        line = jobs.StartLine()
        for agents in shares:
            sockets = [bind(_HOST, 0, _ACCESS) for _ in agents]
            worker = _Worker(jobs.Working(order.only(agents), url, self._scratch), sockets)
            self._workers.append(worker)
            worker.process = self._start(worker.job, sockets, line)
            for agent, sock in zip(agents, sockets, strict=True):
                urls[agent], pids[agent] = own_url(sock, _ACCESS), worker.process.pid
                order.sources[agent].opened.clear()  # A restarted worker reads its data afresh.
        line.close()
        described = {"url": url, "pid": coordinator.pid}
        self._launcher.tell("started", coordinator=described, urls=urls, pids=pids)

    def _start(
        self, job: jobs.Job, sockets: list[socket.socket], line: jobs.StartLine | None = None
    ) -> BaseProcess:
        process: BaseProcess
        if self._forks:
            foreign = [s for w in self._workers if w.job is not job for s in w.sockets]
            process = multiprocessing.get_context("fork").Process(
                target=jobs.run_forked, args=(job, sockets, line, foreign)
            )
        else:
            process = multiprocessing.get_context("spawn").Process(
                target=jobs.run_spawned, args=(cloudpickle.dumps(job), sockets, line)
            )
        process.start()
        return process

    def _supervise(self, restarts: bool) -> None:
        while True:
            # This also reaps a coordinator that has ended.
            sentinels = [child.sentinel for child in multiprocessing.active_children()]
            for worker in list(self._workers):
                if worker.process and worker.process.sentinel not in sentinels:
                    self._note_death(worker, restarts)
            waiting = [worker for worker in self._workers if worker.process is None]
            first = min(waiting, key=lambda worker: worker.restart_at, default=None)
            if first and first.restart_at <= time.monotonic():
                first.process = self._start(first.job, first.sockets)
                pids = dict.fromkeys(first.agents, first.process.pid)
                self._launcher.tell("restarted", pids=pids)
            elif first and not sentinels:
                time.sleep(max(first.restart_at - time.monotonic(), 0))
            elif sentinels:
                wait(sentinels, first.restart_at - time.monotonic() if first else None)
            else:
                return

    def _note_death(self, worker: _Worker, restarts: bool) -> None:
        """Its ports are bound anew, which keeps them for it but refuses callers meanwhile."""
        assert worker.process
        pause = _REFUSED_PAUSE_S if worker.process.exitcode == jobs.REFUSED else _RESTART_PAUSE_S
        worker.process, worker.restart_at = None, time.monotonic() + pause
        ports = [sock.getsockname()[1] for sock in worker.sockets]
        for sock in worker.sockets:
            sock.close()
        if restarts:
            with suppress(InputError):
                worker.sockets = [bind(_HOST, port, _ACCESS) for port in ports]
                return
        self._workers.remove(worker)
        self._launcher.tell("died", agents=worker.agents)


def _is_only_thread() -> bool:
    """Counted by the kernel, since Python does not know of a library's native threads."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False
