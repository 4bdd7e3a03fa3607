"""What an agent's service knows of itself and its neighbors, beside what the core does."""

import asyncio
import logging
from dataclasses import dataclass, field

from agent_service.service.serving import event


@dataclass
class Contacts:
    """It lasts for one run. Neighbors are given by id. The first group is kept on disk."""

    key: str = ""  # This agent's own; see `identity`.
    issued_at: float = 0.0  # When the latest coordinator that is known to serve this run started.
    dropped: set[str] = field(default_factory=set)  # Links that no greeting may bring back.
    left_behind: list[str] = field(default_factory=list)  # Agents that had joined an earlier run.
    left_out: set[str] = field(default_factory=set)  # Dropped since neither end can be called.
    checksum: str = ""  # That this agent's data file must have, if the scenario says.

    unconfirmed: set[str] = field(default_factory=set)  # Sent nothing until they welcome us.
    untold: set[str] = field(default_factory=set)  # Yet to hear of the latest restart.
    leads: dict[str, str] = field(default_factory=dict)  # Addresses that are worth a try.
    processes: dict[str, str] = field(default_factory=dict)  # Whose claims were granted here.
    problems: dict[str, str] = field(default_factory=dict)  # Why the last greeting failed.
    complaints: dict[str, str] = field(default_factory=dict)  # Why theirs did, as they say.
    called_at: dict[str, float] = field(default_factory=dict)  # When each last greeted us.
    greet_at: dict[str, float] = field(default_factory=dict)  # By address: not before then.
    news: asyncio.Event = field(default_factory=asyncio.Event)  # Set when a greeting may be due.

    def note(self, neighbor: str, problem: str) -> None:
        """Record why a neighbor cannot be worked with or, with no `problem`, that it can."""
        if problem and problem != self.problems.get(neighbor):
            event("neighbor unreachable", logging.WARNING, neighbor=neighbor, problem=problem)
        self.problems[neighbor] = problem

    def note_complaint(self, neighbor: str, problem: str) -> None:
        if problem and problem != self.complaints.get(neighbor):
            event("unreachable for neighbor", logging.WARNING, neighbor=neighbor, problem=problem)
        self.complaints[neighbor] = problem
