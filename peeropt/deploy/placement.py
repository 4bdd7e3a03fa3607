"""Which container has which agents. It is kept in the deployment's folder, so that a later
`deploy` there moves nobody."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationError, model_validator

from agent_service.data.tables import read_text
from agent_service.errors import InputError
from agent_service.settings import AgentId, Settings, explain
from coordinator.network import Network
from peeropt.deploy.packing import pack

FILE = "placement.json"


class _Kept(Settings):
    version: Literal[1] = 1
    name: str = Field(pattern=r"^([a-z0-9][a-z0-9_-]*)?$")
    per_container: int = Field(ge=1)
    seen: list[str]
    containers: dict[int, list[AgentId]]

    @model_validator(mode="after")
    def _places_each_once(self) -> Self:
        placed = [agent for group in self.containers.values() for agent in group]
        if len(set(placed)) < len(placed) or min(self.containers, default=0) < 0:
            raise ValueError("containers are numbered from 0, and no agent is in two")
        if any(len(group) > self.per_container for group in self.containers.values()):
            raise ValueError("a container has more agents than `per_container`")
        return self


@dataclass
class Placement:
    """`name` is the Compose project's, if the user gave one. `seen` has all that was ever given
    one of the `numbers`, in their order. `containers` gives the agents of each, by its number."""

    name: str = ""
    per_container: int = 1
    seen: list[str] = field(default_factory=list)
    containers: dict[int, list[str]] = field(default_factory=dict)

    @classmethod
    def load(cls, out: Path | None) -> Self:
        """As it was left in `out`, or else an empty one. Raises InputError."""
        if out is None or not (path := out / FILE).exists():
            return cls()
        try:
            kept = _Kept.model_validate_json(read_text(path))
        except ValidationError as error:
            raise InputError(
                f"{path} is damaged, or from a later peeropt ({explain(error)}). "
                "Move it away to place all agents afresh."
            ) from None
        return cls(**kept.model_dump(exclude={"version"}))

    def save(self, out: Path) -> None:
        (out / FILE).write_text(_Kept(**vars(self)).model_dump_json(indent=1) + "\n", "utf-8")

    def numbers(self, agents: Iterable[str]) -> list[int]:
        """For each agent or file, a number that it keeps however many others come and go."""
        agents = list(agents)
        earlier = [] if set(self.seen).isdisjoint(agents) else self.seen
        self.seen = list(dict.fromkeys([*earlier, *agents]))
        places = {agent: k for k, agent in enumerate(self.seen)}
        return [places[agent] for agent in agents]

    def place(self, network: Network, gapless: bool) -> None:
        """Newcomers get new containers, since another would have to restart to take them in.

        If they must be `gapless`, as a StatefulSet's pods, the last takes the number of any that
        has been emptied.
        """
        before = self.containers
        staying = {
            k: [one for one in group if one in network.places] for k, group in before.items()
        }
        self.containers = {k: group for k, group in sorted(staying.items()) if group}
        placed = {agent for group in self.containers.values() for agent in group}
        newcomers = [agent for agent in network.ids if agent not in placed]
        first = max(before, default=-1) + 1 if placed else 0
        self.containers |= enumerate(pack(newcomers, network.neighbors, self.per_container), first)
        for k in range(len(self.containers)) if gapless else ():
            if k not in self.containers:
                self.containers[k] = self.containers.pop(max(self.containers))
        self.containers = dict(sorted(self.containers.items()))
