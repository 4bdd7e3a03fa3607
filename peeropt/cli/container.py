"""The image's entry point. It takes any `peeropt` command, or one of three chores:

token FILE            create the network's secret, unless it exists
await FILE            wait until a data file has arrived, or with {id} that of each agent
receive FILE SHA256   store standard input as that file, if it is whole
"""

import hashlib
import json
import os
import secrets
import shutil
import signal
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from agent_service.service.addresses import file_of
from peeropt import cli

_SERVICES = ("agent", "coordinator", "watch")


def make_token(file: str) -> None:
    path = Path(file)
    if not (path.exists() and path.stat().st_size):
        _store(path, f"{secrets.token_hex(24)}\n".encode())


def await_files(pattern: str) -> None:
    ids = json.loads(os.environ.get("PEEROPT_IDS") or '["-"]')
    if missing := [file for one in ids if not (file := file_of(Path(pattern), one)).exists()]:
        print(f"Waiting for {missing[0]}. Send this pod its data.", file=sys.stderr, flush=True)
        while not all(map(Path.exists, missing)):
            time.sleep(0.5)
        time.sleep(1)  # The sender runs in this container, and would be killed with it.


def receive(file: str, digest: str) -> None:
    data = sys.stdin.buffer.read()
    if hashlib.sha256(data).hexdigest() != digest:
        sys.exit(f"peeropt: {file} did not arrive whole, and was not stored. Send it again.")
    _store(Path(file), data)


def _store(path: Path, data: bytes) -> None:
    """Readable by its owner alone, and never seen half written."""
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        draft.write(data)
        draft.flush()
        os.fsync(draft.fileno())
    os.replace(draft.name, path)


def _unpack_kernels() -> None:
    """numba passes over a cache that it cannot write to, so it gets a copy of the image's."""
    built, cache = os.environ.get("PEEROPT_KERNELS"), os.environ.get("NUMBA_CACHE_DIR")
    if built and cache:
        for file in Path(built).glob("*/*"):
            copy = Path(cache, file.relative_to(built))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def _unpack_scenario() -> list[str]:
    """Compose cannot put an inline file into a read-only container, but it can set a variable.

    A built-in example may be named in its place. It must then have as many agents as the
    containers hold, and the arguments that say so are returned.
    """
    if not (text := os.environ.get("PEEROPT_SCENARIO_TEXT")):
        return []
    if example := os.environ.get("PEEROPT_EXAMPLE"):
        os.environ["PEEROPT_SCENARIO"] = example
        return ["--set", f"network.agents={len(tomllib.loads(text)['network']['agents'])}"]
    path = Path(tempfile.gettempdir(), "scenario.toml")
    path.write_text(text, "utf-8")
    os.environ["PEEROPT_SCENARIO"] = str(path)
    return []


def main(words: list[str]) -> int:
    # Process 1 ignores a signal for which it has no handler, and a service sets its own only after
    # its imports. Until then it has nothing to save.
    status = 0 if words and words[0] in _SERVICES else 1
    signal.signal(signal.SIGTERM, lambda *unused: os._exit(status))
    try:
        if ids := os.environ.get("PEEROPT_IDS_FILE"):  # Pods share one template, but not a file.
            os.environ["PEEROPT_IDS"] = Path(ids).read_text("utf-8")
        match words:
            case ["token", file]:
                make_token(file)
            case ["await", file]:
                await_files(file)
            case ["receive", file, digest]:
                receive(file, digest)
            case _:
                _unpack_kernels()
                changes = _unpack_scenario()
                return cli.main((words or ["--help"]) + changes * (words[:1] == ["coordinator"]))
    except OSError as error:
        print(f"peeropt: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
