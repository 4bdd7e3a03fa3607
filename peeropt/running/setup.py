"""A scenario made ready to run: each agent's assignment, and where its private data lies."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agent_service.assignment import Assignment, Stop
from agent_service.errors import InputError
from agent_service.methods import Choice, choose_method
from agent_service.network.faults import Fault
from agent_service.plugins import load_module, load_object
from agent_service.problems import parse_problem
from agent_service.problems.base import Layout, Problem, Source
from agent_service.settings import parse
from coordinator.network import Network, build_network
from coordinator.plan import plan
from peeropt.running.scenario import Scenario, Sections


@dataclass
class Setup:
    """A checked scenario. `assignments` may be sent to agents; `sources` never are."""

    problem: Problem
    choice: Choice
    network: Network
    stop: Stop
    faults: list[Fault]
    seed: int
    assignments: dict[str, Assignment]
    sources: dict[str, Source]
    plugins: list[str] = field(default_factory=list)
    folder: Path = Path()


def prepare(scenario: Scenario, *, nonce: str = "", with_data: bool = True) -> Setup:
    """Raises InputError. Without `with_data`, as for a coordinator, no data file is opened."""
    sections, folder = parse(Sections, scenario.to_dict(), ""), scenario.folder
    for plugin in sections.plugins:
        load_module(plugin, folder)
    section = dict(sections.problem)
    data = _paths(section.pop("data", None), folder)
    # Like `data`, it stays here: no agent runs code that a message names.
    reference = section.pop("cost", None) if section.get("kind") == "custom" else None
    if section.get("kind") == "power_flow" and isinstance(section.get("areas"), str | Path):
        from agent_service.problems.power_flow.areas import read_areas

        section["areas"] = read_areas(folder / Path(section["areas"]).expanduser())
    problem = parse_problem(section)
    cost = load_object(str(reference), folder) if with_data and reference is not None else None
    choice = choose_method(sections.method, problem)

    agents = sections.network.agents
    count = len(agents) if isinstance(agents, list) else agents
    layout = Layout()
    if with_data:
        layout = problem.layout(data, count, sections.seed)
    elif not (data or isinstance(agents, list)):
        # The instance may be a generated one, with a layout; or its data is with the agents.
        with suppress(InputError):
            layout = problem.layout(None, count, sections.seed)
    default = len(data) if isinstance(data, list) else problem.default_agents
    network = build_network(
        sections.network,
        layout,
        default_agents=default,
        seed=sections.seed,
        folder=folder,
        may_split=not with_data,
    )
    if isinstance(data, list) and len(data) != len(network.ids):
        raise InputError(f"there are {len(data)} data files for {len(network.ids)} agents")
    sources = {
        agent: Source(data[k], cost=cost)
        if isinstance(data, list)
        else Source(data, pooled=data is not None, cost=cost)
        for k, agent in enumerate(network.ids)
    }
    stated = sections.stop.model_dump(exclude_unset=True)
    stop = Stop(**problem.default_stop(stated) | stated)
    faults, seed = sections.faults, sections.seed
    assignments = plan(network, problem, choice, stop, faults, seed, nonce)
    return Setup(
        problem, choice, network, stop, faults, seed, assignments, sources, sections.plugins, folder
    )


def prepare_to_serve(scenario: Scenario) -> Setup:
    """As a coordinator has it. Other checksums make another run, in which all read their files."""
    checksums = scenario.to_dict().get("network", {}).get("checksums", {})
    nonce = repr(sorted(checksums.items())) if checksums else ""
    return prepare(scenario, nonce=nonce, with_data=False)


def _paths(data: Any, folder: Path) -> Path | list[Path] | None:
    if data is None:
        return None
    if isinstance(data, str | Path):
        return folder / Path(data).expanduser()
    if isinstance(data, list) and data and all(isinstance(one, str | Path) for one in data):
        return [folder / Path(one).expanduser() for one in data]
    raise InputError("problem.data is one path, or a list with one path for each agent")
