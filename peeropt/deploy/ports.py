"""The ports that a Compose file publishes on the host's loopback address."""

from dataclasses import dataclass

from agent_service.errors import InputError

_USUAL = {"page": 8080, "coordinator": 8000, "agents": 8100}
_USUALLY_PUBLISHED = 300  # Containers of agents. More would cover ports such as 8443 and 8888.


@dataclass(frozen=True)
class Ports:
    """None for one that is not published. Container N has `agents + N`, if N is below `most`."""

    page: int | None
    coordinator: int | None
    agents: int | None
    most: int = _USUALLY_PUBLISHED

    def of_container(self, number: int) -> int | None:
        """Raises InputError if that port is another service's, or there is none so high."""
        if self.agents is None or number >= self.most:
            return None
        port = self.agents + number
        if port in (self.page, self.coordinator) or port > 65535:
            raise InputError(f"--ports: agent-{number} cannot have port {port}; move `agents`")
        return port


def parse_ports(text: str) -> Ports:
    """From `off`, or such as `page=9000,agents=off`; or both, as in `off,page=9000`."""
    given: dict[str, int | None] = {}
    for part in filter(None, map(str.strip, text.lower().split(","))):
        name, _, value = map(str.strip, part.partition("="))
        is_port = value.isascii() and value.isdigit() and 0 < int(value[:6]) < 65536
        if part == "off":
            given = dict.fromkeys(_USUAL) | given
        elif name in _USUAL and (is_port or value == "off"):
            given[name] = int(value) if is_port else None
        else:
            raise InputError(
                "--ports takes `off`, or a port or `off` for any of page, coordinator and agents, "
                f"as in page=9000,agents=off; not {part!r:.60}"
            )
    page, coordinator, agents = (_USUAL | given).values()
    if page and page == coordinator:
        raise InputError(f"--ports: the page and the coordinator cannot both have port {page}")
    return Ports(page, coordinator, agents, 65536 if "agents" in given else _USUALLY_PUBLISHED)
