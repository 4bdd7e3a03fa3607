"""What the launcher asks of the supervisor, down a private pipe and never over the network."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from agent_service.assignment import Assignment
from agent_service.data.tables import TableSettings
from agent_service.methods.base import REGISTRY, Method
from agent_service.plugins import load_module
from agent_service.problems import parse_problem
from agent_service.problems.base import Site, Source

_MOST_READERS = 4  # About a third of a large file's reading holds the GIL, so more would only wait.


@dataclass
class Order:
    """The agents to run. With `restarts`, a worker that dies is started again."""

    assignments: dict[str, Assignment]
    sources: dict[str, Source]
    processes: int | None
    restarts: bool
    plugins: list[str]
    folder: Path
    method: type[Method]  # A program may have defined it for itself.

    @property
    def first(self) -> Assignment:
        return next(iter(self.assignments.values()))

    def load_code(self) -> None:
        """Make the user's own method and plugins known to this process."""
        REGISTRY[self.method.name] = self.method
        for plugin in self.plugins:
            load_module(plugin, self.folder)

    def open_sites(self) -> dict[str, Site]:
        """Each agent's data. Raises InputError, for the first agent whose data is refused."""
        problem = parse_problem(self.first.problem)

        def open_site(agent: str) -> tuple[str, Site]:
            return agent, problem.open(self.sources[agent], self.assignments[agent].seat())

        has_files = all(source.path and not source.pooled for source in self.sources.values())
        if not (has_files and isinstance(problem, TableSettings)):  # A user's code gets no thread.
            return dict(map(open_site, self.assignments))
        with ThreadPoolExecutor(min(_MOST_READERS, os.cpu_count() or 1)) as readers:
            return dict(readers.map(open_site, self.assignments))

    def only(self, agents: list[str]) -> Self:
        """One worker's part."""
        assignments = {agent: self.assignments[agent] for agent in agents}
        return replace(self, assignments=assignments, sources={a: self.sources[a] for a in agents})
