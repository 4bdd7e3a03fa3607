"""Which network a run belongs to, and which of two runs is the later. No clock has a say.

Each run has a random *tag*. Its *lineage* lists the tags of the runs that it has replaced, and then
its own. Runs whose lineages share no tag are of different networks, even under one scenario.
"""

from collections.abc import Iterable, Sequence
from typing import Annotated

from pydantic import Field

from agent_service.assignment import Assignment

LONGEST = 200  # An agent that has slept through more runs than this is taken for a stranger.
Lineage = Annotated[list[Annotated[str, Field(max_length=64)]], Field(max_length=LONGEST)]


def lineage_of(assignment: Assignment) -> list[str]:
    """A run that an earlier release began has its scenario's digest for a tag."""
    return assignment.lineage or [assignment.run]


def descended(tag: str, earlier: Iterable[str]) -> list[str]:
    """The lineage of the run `tag`, which replaces the `earlier` ones."""
    return [*(one for one in dict.fromkeys(earlier) if one != tag), tag][-LONGEST:]


def replaces(later: Sequence[str], earlier: Sequence[str]) -> bool:
    return bool(earlier) and earlier[-1] in later[:-1]


def are_strangers(first: Iterable[str], second: Iterable[str]) -> bool:
    """False where either is not known."""
    ours, theirs = set(first), set(second)
    return bool(ours and theirs) and ours.isdisjoint(theirs)
