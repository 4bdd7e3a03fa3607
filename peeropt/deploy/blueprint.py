"""What any deployment of a scenario needs, whichever system runs its containers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from pathlib import Path

from agent_service.data.tables.text import read_bytes
from agent_service.errors import InputError, listing
from agent_service.problems import parse_problem
from agent_service.problems.power_flow import PowerFlow
from agent_service.problems.regression import Regression
from agent_service.service.addresses import file_of
from agent_service.service.checksums import checksum_of
from agent_service.settings import Json, shown_id
from coordinator.network import Network, NetworkSettings
from peeropt.deploy import shares
from peeropt.deploy.own_code import Code
from peeropt.deploy.placement import Placement
from peeropt.deploy.text import comment, to_toml
from peeropt.running.scenario import Scenario
from peeropt.running.setup import Setup, prepare

SCENARIO_FILE = "coordinator.toml"
# Inside a container.
USER = 10001
PORT, PAGE_PORT = 8000, 8080
TOKEN, PLUGINS, POLICY = "/token/token", "/plugins", "/policy/policy.toml"
STATE = "/state/agents"  # The same for every scenario: agents move to a changed one by themselves.
_PARQUET = b"PAR1\x15"  # How such a file begins, whatever its name.


@dataclass
class Blueprint:
    """What goes into the containers: the scenario, each agent's data, and the user's code."""

    network: Network
    placement: Placement
    changed: list[int]  # The containers whose agents are others than at the last `deploy`.
    scenario: str  # For the coordinator: TOML that names no file.
    has_faults: bool
    data: dict[str, Path]  # For each agent, or for none.
    pooled: bool  # All of `data` is one table, of which each agent takes its share.
    modules: list[str]  # The plugins to import.
    cost: str  # As `module:factory`, if the agents' costs are the user's own.
    code: Code  # The user's own, for the agents.
    coordinator_code: Code  # The plugins, but no cost, which may hold data.
    policy: Path | None = None
    notes: list[str] = field(default_factory=list)  # What the user must know or do.

    @property
    def digest(self) -> str:
        return blake2b(self.scenario.encode(), digest_size=4).hexdigest()

    @property
    def grouped(self) -> bool:
        return self.placement.per_container > 1

    @property
    def has_parquet(self) -> bool:
        return any(read_bytes(path, len(_PARQUET)) == _PARQUET for path in {*self.data.values()})

    def data_bytes(self, agents: Iterable[str]) -> int:
        return sum(path.stat().st_size for path in self.files(agents, "/{id}").values())

    def data_pattern(self, agents: Iterable[str]) -> str:
        """Where these agents find their data. A user's own code may go by the suffix."""
        suffixes = "|".join({self.data[agent].suffix for agent in agents})
        stem = "{id}" if self.grouped and not self.pooled else "table"
        return f"/data/{stem}" + (suffixes if re.fullmatch(r"\.\w+", suffixes, re.ASCII) else "")

    def files(self, agents: Iterable[str], pattern: str) -> dict[str, Path]:
        """The data of one container's agents, by its paths there."""
        held = [agent for agent in agents if agent in self.data][: 1 if self.pooled else None]
        return {file_of(Path(pattern), agent).as_posix(): self.data[agent] for agent in held}

    def environment(self, port: int, code: Code | None = None) -> dict[str, str]:
        """For every service."""
        return {
            "PEEROPT_HOST": "0.0.0.0",
            "PEEROPT_PORT": str(port),
            "PEEROPT_TOKEN_FILE": TOKEN,
        } | ({"PYTHONPATH": PLUGINS} if code and code.files else {})

    def agent_environment(self, coordinator: str, allow_faults: bool) -> dict[str, str]:
        """All that does not depend on which agents there are."""
        settings = {
            "PEEROPT_COORDINATOR": f"http://{coordinator}:{PORT}",
            "PEEROPT_ALLOW_FAULTS": "1" if allow_faults else "",
            "PEEROPT_POOLED": "1" if self.pooled else "",
            "PEEROPT_PLUGIN": ",".join(self.modules),
            "PEEROPT_COST": self.cost,
            "PEEROPT_POLICY": POLICY if self.policy else "",
        }
        given = {name: one for name, one in settings.items() if one}
        return self.environment(PORT, self.code) | given

    def page_environment(self, coordinator: str, agent: str) -> dict[str, str]:
        """The page searches from the coordinator and one container, whose number fills `agent`."""
        hosts = coordinator, agent.format(min(self.placement.containers))
        watched = ",".join(f"http://{host}:{PORT}" for host in hosts)
        return self.environment(PAGE_PORT) | {
            "PEEROPT_STATE_DIR": "/state",
            "PEEROPT_WATCH": watched,
        }


def draw_up(scenario: Scenario, out: Path | None, placement: Placement, pods: bool) -> Blueprint:
    """Place the agents and, with `out`, write there any shares. Raises InputError.

    `pods` are numbered without gaps, and are sent data that may be late or another's.
    """
    setup, settings = prepare(scenario), scenario.to_dict()
    notes: list[str] = []
    listed = settings["problem"].pop("data", None)
    home, colon, factory = settings["problem"].pop("cost", "").rpartition(":")
    problem, data, pooled = _share_out(setup, settings["problem"], out, placement, notes)
    if 0 < len(data) < len(setup.network.ids):
        everyone, files = setup.network.ids, [path.absolute() for path in data]
        setup = prepare(scenario.replace({"problem": problem | {"data": files}}))
        idle = listing(agent for agent in everyone if agent not in setup.sources)
        notes.append(f"No row belongs to {idle}, for which there is therefore no agent.")
    _check_data(setup, problem, data, pooled)
    network = setup.network
    if isinstance(listed, list) and isinstance(setup.problem, Regression):
        network, problem = _keep_numbers(setup, problem, listed, placement, notes)
    section = _spelt(network)
    own = dict(zip(network.ids, data, strict=False))
    before = placement.containers
    if pods and placement.per_container == 1:
        # A pod's number is then its agent's index. That may differ from the scenario's only where
        # nothing goes by it: no generated data, share of a pool, user's cost or matrix of weights.
        is_free = data and not (pooled or home) and isinstance(network.weights, str)
        placement.containers = before if is_free else {}
        placement.place(network, gapless=True)
        section["agents"] = [shown_id(agent) for (agent,) in placement.containers.values()]
    else:
        placement.place(network, gapless=pods)
    changed = [k for k, group in placement.containers.items() if before.get(k, group) != group]
    if pods:
        section["checksums"] = {agent: checksum_of(path) for agent, path in own.items()} or None
    modules, cost = list(map(_module, setup.plugins)), _module(home) + colon + factory
    settings |= {"plugins": modules or None, "problem": problem, "network": section}
    about = "The graph is spelt out and no data is named, so a coordinator needs no other file."
    return Blueprint(
        network, placement, changed, comment([about]) + to_toml(settings), bool(setup.faults), own,
        pooled, modules, cost, _find_code([*setup.plugins, home], setup.folder),
        _find_code(setup.plugins, setup.folder), notes=notes,
    )  # fmt: skip


def _keep_numbers(
    setup: Setup, problem: Json, listed: list[str], placement: Placement, notes: list[str]
) -> tuple[Network, Json]:
    """A regression's sites are numbered by their files' places in the list, so a new file would
    renumber those after it. In this network and `[problem]` section, each keeps its number."""
    network, files = setup.network, [Path(file).as_posix() for file in listed]
    if len({*files}) < len(files) or any(fault.named() for fault in setup.faults):
        placement.seen = []  # The scenario's own numbers must hold.
        return network, problem
    kept = dict(zip(network.ids, map(str, placement.numbers(files)), strict=True))
    pairs = zip(files, kept.items(), strict=True)
    if moved := [f"{file} is agent {new}" for file, (old, new) in pairs if new != old]:
        notes.append(f"Sites keep their numbers from earlier deployments: {listing(moved)}.")
    if keys := problem.get("files"):
        problem = problem | {"files": {kept[agent]: own for agent, own in keys.items()}}
    phases = [[(kept[i], kept[j]) for i, j in arcs] for arcs in network.phases]
    places = network.positions and {kept[agent]: at for agent, at in network.positions.items()}
    return replace(network, ids=list(kept.values()), phases=phases, positions=places), problem


def _share_out(
    setup: Setup, problem: Json, out: Path | None, placement: Placement, notes: list[str]
) -> tuple[Json, list[Path], bool]:
    """The `[problem]` section to deploy, each agent's file, and whether that is still a pool."""
    sources = list(setup.sources.values())
    data = [source.path for source in sources if source.path]
    if not sources[0].pooled:
        if files := problem.get("files"):  # Deployed, a file has another name: go by the id.
            paths = zip(setup.sources, data, strict=True)
            keys = {agent: files.get(agent) or files.get(path.name) for agent, path in paths}
            problem = problem | {"files": {agent: own for agent, own in keys.items() if own}}
        return problem, data, False
    remedy = "With --out DIR each gets only its own rows"
    if isinstance(setup.problem, PowerFlow):
        if out:  # Each part says which area it is.
            parts = setup.problem.shares(data[0])
            named = zip(placement.numbers(parts), parts.values(), strict=True)
            return problem | {"areas": None}, _write_shares(out, named, "m", data[0]), False
        problem = problem | {"areas": setup.problem.areas}  # A file of areas is spelt out.
    elif not (rows := shares.rows_by_agent(setup, data[0])):
        remedy = "It cannot be cut by agent"
    elif out:
        held = {agent: own for agent, own in zip(setup.sources, rows, strict=True) if len(own)}
        problem, texts = shares.cut(setup.problem, data[0], list(held.values()), problem)
        named = zip(placement.numbers(held), texts, strict=True)
        return problem, _write_shares(out, named, problem["format"], data[0]), False
    notes.append(f"Warning: every agent gets all of {data[0].name}. {remedy}.")
    return problem, data, True


def _spelt(network: Network) -> Json:
    """The `[network]` section that gives this network again, with no file and no chance in it."""
    places = network.places
    phases = [
        [[shown_id(i), shown_id(j)] for i, j in arcs if network.directed or places[i] < places[j]]
        for arcs in network.phases
    ]
    section: Json = {"agents": list(map(shown_id, network.ids)), "directed": network.directed}
    section |= {"phases": phases} if len(phases) > 1 else {"edges": phases[0]}
    for key in ("phase_ms", "weights"):
        if getattr(network, key) != NetworkSettings.model_fields[key].default:
            section[key] = getattr(network, key)
    return section | {"positions": network.positions}


def _write_shares(
    out: Path, texts: Iterable[tuple[int, str]], suffix: str, pooled: Path
) -> list[Path]:
    """The files must be readable by a container's user, so the folder is what keeps others out."""
    folder = out / "shares"
    if pooled.resolve().parent == folder.resolve():
        raise InputError(f"the shares would be written beside {pooled}: choose another --out")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    paths = []
    for number, text in texts:
        paths.append(folder / f"agent-{number}.{suffix}")
        paths[-1].write_bytes(text.encode())
        paths[-1].chmod(0o644)
    return paths


def _check_data(setup: Setup, section: Json, data: list[Path], pooled: bool) -> None:
    """A mistake is easier to see here than in the log of a container that keeps restarting."""
    problem = parse_problem(section)
    for path, (agent, source) in zip(data, setup.sources.items(), strict=False):
        problem.open(replace(source, path=path, pooled=pooled), setup.assignments[agent].seat())


def _module(name: str) -> str:
    return Path(name).stem if name.endswith(".py") else name


def _find_code(names: Iterable[str], folder: Path) -> Code:
    code = Code()
    for name in filter(None, names):
        code.add(name, folder)
    return code
