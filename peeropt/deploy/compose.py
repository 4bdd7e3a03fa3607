"""A Compose file: containers of agents, a coordinator, the page, and a one-off for the token.

Services are named by number, since an agent's id can be any text. Nothing in one depends on agents
that are not its own, since Compose replaces a container whose settings have changed.
"""

import json
import os
from itertools import groupby
from pathlib import Path
from typing import Any

from agent_service.errors import InputError, listing
from agent_service.service.addresses import file_name
from agent_service.service.checksums import checksum_of
from agent_service.settings import Json
from peeropt.deploy.blueprint import (
    PAGE_PORT,
    PLUGINS,
    POLICY,
    PORT,
    SCENARIO_FILE,
    STATE,
    TOKEN,
    USER,
    Blueprint,
)
from peeropt.deploy.images import Image
from peeropt.deploy.own_code import Code
from peeropt.deploy.ports import Ports
from peeropt.deploy.text import Shared, comment, to_yaml

FILE = "docker-compose.yml"
_MOST_INLINE_BYTES = 120_000  # Linux allows a variable 128 KiB.
_MOST_CONTAINERS = 1_000  # A Linux bridge has 1,023 ports.
_READ_TOKEN = "token:/token:ro"
_EXAMPLE = "${PEEROPT_EXAMPLE:-}"  # Compose fills it in from the shell that runs it.


def render(
    plan: Blueprint, out: Path | None, name: str, image: Image, faults: bool, ports: Ports
) -> str:
    """For the project `name`. Paths are relative to `out`, or else to the working folder.
    Raises InputError."""
    containers, base = plan.placement.containers, out or Path.cwd()
    if len(containers) > _MOST_CONTAINERS:
        raise InputError(
            f"one Compose network holds {_MOST_CONTAINERS:,} containers at most, not "
            f"{len(containers):,}. Use a larger --per-container, or `peeropt deploy kubernetes`."
        )
    common = _common(image.name, image.is_local)
    service = Shared("service", common.extend(_long_running()))
    agent, state = Shared("agent", plan.agent_environment("coordinator", faults)), STATE
    if _can_switch(plan, out):
        # A change here makes Compose replace the agents, which then begin with nothing on disk.
        state += _EXAMPLE
        plan.notes.append("For moving targets: `PEEROPT_EXAMPLE=tracking docker compose up`.")
    agents = {
        f"agent-{number}": service.extend(
            _agents(plan, number, agent, state, base) | _published(ports.of_container(number), PORT)
        )
        for number in containers
    }
    token = {"command": ("token", TOKEN), "network_mode": "none", "volumes": ["token:/token"]}
    coordinator = _coordinator(plan, out, base) | _published(ports.coordinator, PORT)
    services = {
        "token": common.extend(_build(plan, image, base) | token),
        "coordinator": service.extend(coordinator),
        "page": service.extend(_page(plan) | _published(ports.page, PAGE_PORT)),
        **agents,
    }
    _note_unreadable(plan)
    document = {
        "name": name,
        "x-container": common,
        "x-service": service,
        "x-agent": agent,
        "services": services,
        "volumes": {name: {} for name in ("token", "page", *agents)},
    }
    page = f", and open http://localhost:{ports.page}" if ports.page else ""
    return comment([f"Start with `docker compose up`{page}.", *plan.notes]) + to_yaml([document])


def _can_switch(plan: Blueprint, out: Path | None) -> bool:
    """Whether the same containers could run a built-in example: they hold nothing of the user's."""
    return not (out or plan.modules or plan.cost or plan.policy) and _by_index(
        plan, plan.network.ids
    )


def _by_index(plan: Blueprint, ids: list[str]) -> bool:
    """Otherwise an agent is told its id, since an index passes to another when a site is added."""
    return not plan.data and all(agent == str(plan.network.places[agent]) for agent in ids)


def _published(outside: int | None, inside: int) -> Json:
    return {"ports": (f"127.0.0.1:{outside}:{inside}",)} if outside else {}


def _literal(text: str) -> str:
    """Compose reads `$NAME` and `${NAME}` as variables in any value, and `$$` as a dollar."""
    return text.replace("$", "$$")


def _common(image: str, local: bool) -> Shared:
    settings = {
        "image": image,
        "pull_policy": "never" if local else "missing",
        "user": f"{USER}:{USER}",
        "read_only": True,
        "tmpfs": ("/tmp:mode=1777",),
        "cap_drop": ("ALL",),
        "security_opt": ("no-new-privileges:true",),
    }
    return Shared("container", settings)


def _long_running() -> Json:
    return {
        "restart": "unless-stopped",
        "depends_on": {"token": {"condition": "service_completed_successfully"}},
        "healthcheck": {
            "test": ("CMD", "python", "-m", "peeropt.deploy.probe", "/readyz"),
            "interval": "10s",
            "timeout": "5s",
            "retries": 3,
            "start_period": "5m",  # An agent may wait for the coordinator, and read large files.
        },
    }


def _build(plan: Blueprint, image: Image, base: Path) -> Json:
    """Only one service builds the image: several at once would race to tag it."""
    if not image.is_local:
        return {}
    if image.clone is None:
        plan.notes.append(f"First build the image, in a clone of peeropt: {image.commands()}")
        return {}
    build: Json = {"context": _path(image.clone, base)}
    if image.extras:
        build["args"] = {"EXTRAS": image.extras}
    if image.lines:
        own = (image.clone / "Dockerfile").read_text("utf-8")
        build["dockerfile_inline"] = _literal(comment([]) + own + image.lines)
    return {"build": build, "pull_policy": "build"}


def _coordinator(plan: Blueprint, out: Path | None, base: Path) -> Json:
    environment = plan.environment(PORT, plan.coordinator_code)
    environment["PEEROPT_LOCAL_PROCESSES"] = str(len(plan.placement.containers))
    volumes: list[Any] = [_READ_TOKEN, *_code(plan.coordinator_code, base)]
    if out:
        environment["PEEROPT_SCENARIO"] = f"/scenario/{SCENARIO_FILE}"
        volumes.append(_bind(out / SCENARIO_FILE, environment["PEEROPT_SCENARIO"], out))
    elif len(plan.scenario) > _MOST_INLINE_BYTES:
        raise InputError("this graph is too large to go inside a Compose file: use --out DIR")
    else:
        environment["PEEROPT_SCENARIO_TEXT"] = _literal(plan.scenario)
    if _can_switch(plan, out):
        environment["PEEROPT_EXAMPLE"] = _EXAMPLE
    return {
        "command": ("coordinator",),
        "labels": {"peeropt.scenario": plan.digest},  # Compose does not look into a mounted file.
        "environment": environment,
        "volumes": volumes,
    }


def _page(plan: Blueprint) -> Json:
    return {
        "command": ("watch",),
        "environment": plan.page_environment("coordinator", "agent-{}") | {"PEEROPT_NO_LOGIN": "1"},
        "volumes": (_READ_TOKEN, "page:/state"),
    }


def _agents(plan: Blueprint, number: int, shared: Shared, state: str, base: Path) -> Json:
    name, ids = f"agent-{number}", plan.placement.containers[number]
    own = _identity(plan, ids) | {"PEEROPT_URL": f"http://{name}:{PORT}"}
    own["PEEROPT_STATE_DIR"] = state if plan.grouped else f"{state}/{file_name(ids[0])}"
    labels = {} if plan.grouped or ids == [str(number)] else {"peeropt.agent": _literal(ids[0])}
    files = []
    if plan.data:
        own["PEEROPT_DATA"] = pattern = plan.data_pattern(ids)
        files += [_bind(path, inside, base) for inside, path in plan.files(ids, pattern).items()]
    if plan.policy:
        files.append(_bind(plan.policy, POLICY, base))
        labels["peeropt.policy"] = checksum_of(plan.policy)[:8]  # An agent reads it only once.
    files += _code(plan.code, base)
    volumes = (_READ_TOKEN, f"{name}:/state")
    return {
        "command": ("agent",),
        **({"labels": labels} if labels else {}),
        "environment": shared.extend(own),
        "volumes": [*volumes, *files] if files else volumes,
    }


def _identity(plan: Blueprint, ids: list[str]) -> dict[str, str]:
    if not _by_index(plan, ids):
        name, value = ("IDS", json.dumps(ids)) if plan.grouped else ("ID", ids[0])
        return {f"PEEROPT_{name}": _literal(value)}
    in_a_row = groupby(enumerate(sorted(map(int, ids))), lambda pair: pair[1] - pair[0])
    runs = [[index for _, index in run] for _, run in in_a_row]
    # A group of one is written as a range, so that its routes are where a group's are.
    is_lone = plan.grouped and len(ids) == 1
    ranges = (f"{run[0]}-{run[-1]}" if run[1:] or is_lone else str(run[0]) for run in runs)
    return {"PEEROPT_INDEX": ",".join(ranges)}


def _code(code: Code, base: Path) -> list[Json]:
    return [_bind(path, f"{PLUGINS}/{name}", base) for name, path in code.files.items()]


def _bind(path: Path, target: str, base: Path) -> Json:
    """In the long form a path may hold a colon, and a missing file is not made into a folder."""
    source = _path(path, base)
    return {"type": "bind", "source": source, "target": _literal(target), "read_only": True}


def _path(path: Path, base: Path) -> str:
    """Relative where the two lie together, so that they can be moved together."""
    path, base = path.resolve(), base.resolve()
    if not (path.is_relative_to(base) or base.is_relative_to(path)):
        return _literal(path.as_posix())
    relative = Path(os.path.relpath(path, base)).as_posix()
    return _literal(relative if relative.split("/")[0] in (".", "..") else f"./{relative}")


def _note_unreadable(plan: Blueprint) -> None:
    paths = dict.fromkeys([*plan.data.values(), *plan.code.files.values(), plan.policy])
    if closed := [path.name for path in paths if path and not path.stat().st_mode & 0o004]:
        plan.notes.append(f"Let user {USER} read {listing(closed)}, as with `chmod o+r`.")
