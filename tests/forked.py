"""`peeropt` commands as real processes that cost little to start.

One parent imports everything and readies the kernels. Each command is a fork of it, which enters
at `peeropt.cli.main` with its own arguments, environment, folder and output.
"""

import gc
import json
import multiprocessing
import os
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

_IMPORTED = (
    "peeropt.cli.services", "peeropt.cli.operating", "peeropt.cli.answer", "peeropt.running.fetch",
    "agent_service.service.lifecycle", "coordinator.service", "scipy.optimize",
    "httpcore", "anyio._backends._asyncio", "uvicorn.lifespan.off", "uvicorn.protocols.http.auto",
    "uvicorn.protocols.http.httptools_impl", "uvicorn.protocols.websockets.websockets_sansio_impl",
)  # fmt: skip

# What a shell runs as `peeropt`. It hands its command and its three streams to a fork, passes on
# SIGTERM, and ends with the fork's exit status.
_STAND_IN = """
import json, os, signal, socket, sys
line = socket.socket(socket.AF_UNIX)
line.connect(sys.argv[1])
socket.send_fds(line, [b"."], [0, 1, 2])
line.sendall(json.dumps([sys.argv[2:], dict(os.environ), os.getcwd()]).encode() + b"\\n")
signal.signal(signal.SIGTERM, lambda *unused: line.send(b"."))
sys.exit((line.recv(1) or [1])[0])
"""


class Forker:
    """Threads may share it. Its processes end when it is closed.

    A shell that has the folder `bin` on its PATH gets its `peeropt` commands from here too.
    """

    def __init__(self):
        self._folder = tempfile.TemporaryDirectory()
        self.bin = Path(self._folder.name)
        words = [sys.executable, "-IS", "-c", _STAND_IN, str(self.bin / "socket")]
        (self.bin / "peeropt").write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (self.bin / "peeropt").chmod(0o700)
        with socket.create_server(words[-1], family=socket.AF_UNIX) as door:
            self._parent = subprocess.Popen(
                [sys.executable, __file__, str(door.fileno())],
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "LANGUAGE": "C"},
                pass_fds=[door.fileno()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        self._lock = threading.Lock()

    def _ask(self, *request):
        with self._lock:
            print(json.dumps(request), file=self._parent.stdin, flush=True)
            return json.loads(self._parent.stdout.readline())

    def start(self, words, env, folder, log):
        """A number that stands for the process. All its output is added to the file `log`."""
        return self._ask("start", list(map(str, words)), env, str(folder), str(log))

    def signal(self, process, number):
        self._ask("signal", process, int(number))

    def exit_status(self, process):
        """None while it runs."""
        return self._ask("poll", process)

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self._parent.communicate()
        self._folder.cleanup()


def _warm_up():
    from agent_service.service.routes import app
    from agent_service.service.warm_up import warm_up
    from peeropt import Scenario
    from peeropt.running.setup import prepare

    for module in _IMPORTED:
        import_module(module)
    app.openapi()
    for method in ("auto", "next"):
        settings = {"problem": {"kind": "least_squares"}, "method": {"name": method}}
        warm_up(prepare(Scenario(settings | {"network": {"agents": 2}})).assignments["0"])
    gc.freeze()


def _enter(words, env, folder):
    from mishaps import arrange

    from peeropt.cli import main

    os.chdir(folder)
    os.environ.update(env)
    arrange()
    return main(words)


def _enter_for_test(words, env, folder, log):
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.exit(_enter(words, env, folder))


def _enter_for_shell(line):
    def follow_stand_in():
        with suppress(OSError):
            while line.recv(1):
                os.kill(os.getpid(), signal.SIGTERM)
        os._exit(1)  # It has been killed.

    for number, stream in enumerate(socket.recv_fds(line, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))
    request = json.loads(line.makefile("rb", 0).readline())
    threading.Thread(target=follow_stand_in, daemon=True).start()
    status = _enter(*request)
    sys.stdout.flush()
    line.send(bytes([status]))


class _Parent:
    """Forks the commands, and answers a `Forker`'s questions on them."""

    def __init__(self):
        self.running, self.ended = {}, {}

    def serve(self, door):
        try:
            while True:
                if door in select.select([sys.stdin, door], [], [])[0]:
                    with door.accept()[0] as line:
                        self.fork(_enter_for_shell, line)
                elif request := sys.stdin.readline():
                    verb, *arguments = json.loads(request)
                    print(json.dumps(getattr(self, verb)(*arguments)), flush=True)
                else:
                    return
        finally:
            for child in self.running.values():
                child.kill()

    def fork(self, target, *arguments):
        child = multiprocessing.get_context("fork").Process(None, target, args=arguments)
        self.running[process := len(self.running) + len(self.ended)] = child
        child.start()
        return process

    def start(self, *arguments):
        return self.fork(_enter_for_test, *arguments)

    def signal(self, process, number):
        if process in self.running and self.running[process].is_alive():  # Its id is still its own.
            with suppress(ProcessLookupError):
                os.kill(self.running[process].pid, number)

    def poll(self, process):
        if process in self.running and self.running[process].exitcode is not None:
            self.ended[process] = self.running[process].exitcode
            self.running.pop(process).close()
        return self.ended.get(process)


if __name__ == "__main__":
    _warm_up()
    _Parent().serve(socket.socket(fileno=int(sys.argv[1])))
