"""The forms of an agent's address.

http://host:8000               an agent that has the port to itself
http://host:8000/agents/ID     one of a group, which share a process and its port
outbound://TOKEN               one that nobody can call; it is reached over a stream that it opened
NEIGHBOR/through/ID            the same agent, for those to whom it has opened none
"""

import hashlib
import re
import secrets
from pathlib import Path
from urllib.parse import quote

GROUP, THROUGH = "/agents/", "/through/"
_OUTBOUND = re.compile(r"outbound://[0-9a-f]{16}")


def segment(agent: str) -> str:
    """An id as one step of a URL's path."""
    return quote(agent, safe="") if agent.strip(".") else agent.replace(".", "%2E")


def file_name(agent: str) -> str:
    """An id as the name of a file or folder, which has at most 255 bytes."""
    name = segment(agent)
    return name if len(name) <= 200 else hashlib.sha256(name.encode()).hexdigest()


def file_of(pattern: Path, agent: str) -> Path:
    """The path with each `{id}` filled in."""
    return Path(str(pattern).replace("{id}", file_name(agent)))


def in_group(url: str, agent: str) -> str:
    return f"{url}{GROUP}{segment(agent)}"


def through(neighbor_url: str, agent: str) -> str:
    return f"{neighbor_url}{THROUGH}{segment(agent)}"


def new_outbound_address() -> str:
    """Each process draws its own, so that two which claim one id can be told apart."""
    return f"outbound://{secrets.token_hex(8)}"


def is_outbound(url: str) -> bool:
    return _OUTBOUND.fullmatch(url) is not None


def shown_address(own_url: str, agent: str, url: str) -> str:
    """Where others can call the neighbor `agent`, which the agent at `own_url` knows at `url`."""
    if not is_outbound(url):
        return url
    return "" if is_outbound(own_url) else through(own_url, agent)
