"""A link's terms, as the coordinator hands them out."""

from typing import Literal

from pydantic import Field

from agent_service.problems.base import WHOLE
from agent_service.settings import AgentId, Settings


class Neighbor(Settings):
    """One link, seen from this end. Lists have one entry for each phase of the graph."""

    id: AgentId
    url: str = Field("", max_length=2048)
    key: str = Field("", max_length=64)  # Tells the neighbor from others that claim its id.
    gives: list[bool] = [True]  # Data may flow from this agent to the neighbor.
    takes: list[bool] = [True]
    kin: Literal["parent", "child"] | None = None  # What the neighbor is, in the tree.
    initiates: bool = False
    # By shared block: the weight of a share in gossip, and the mixing weights in `rounds`.
    shares: dict[str, float] = {}
    weights: dict[str, list[float]] = {}


def added_link(me: str, degree: int, other: str, url: str, key: str) -> Neighbor:
    """A two-way link that no coordinator planned, at an agent that has `degree` others."""
    return Neighbor(
        id=other, url=url, key=key, initiates=me < other, shares={WHOLE: 1 / (2 + degree)}
    )
