"""Who holds an id. The coordinator and each neighbor decide that by the same rule.

An id belongs to the process at its known address. Another process gets it only once that one is
gone. Where there is no telling, as when it is stalled or its machine is off, the id goes only to
a process with the same *key*, which is made at an agent's first start and kept with its state.
"""

import logging
from collections.abc import Sequence

import httpx
from pydantic import BaseModel, Field

from agent_service.errors import BusyError, InputError
from agent_service.service.failures import is_closed_port
from agent_service.service.lineage import are_strangers
from agent_service.service.serving import event
from agent_service.settings import Settings

_PROBE_S = 1.5  # The claimant's own request waits for this, and must not time out meanwhile.
_PATIENCE_S = 10.0  # Where no request waits. A process that is compiling is slow to answer.


class Identity(BaseModel):
    id: str = Field(description="Empty while an agent knows only its index.")
    process: str = Field(description="Drawn anew at each start of the process.")
    lineage: list[str] = Field([], description="As in the state.")


class Claim(Settings):
    """What a process says of itself when it asks for an id."""

    url: str = Field(max_length=2048)
    key: str = Field("", max_length=64, description="Stays with an agent's state.")
    process: str = Field("", max_length=64, description="As in `GET /v1/identity`.")
    replaces: bool = Field(False, description="Its operator vouches that any holder is gone.")


class TwinError(InputError):
    """Another process is at work under the id."""


async def settle(
    client: httpx.AsyncClient, agent: str, url: str, key: str, claim: Claim, lineage: Sequence[str]
) -> str:
    """The address of `agent`, which was known by `url` and `key`, if `claim` is granted.
    `lineage` is that of the caller's own run.

    Raises TwinError if it never can be, and BusyError if it cannot be yet.
    """
    if not url or (claim.url == url and not claim.process):
        return claim.url
    try:
        reply = await client.get(f"{url}/v1/identity", timeout=_PROBE_S)
        holder = Identity.model_validate_json(reply.content)
    except (httpx.HTTPError, ValueError) as error:
        if is_closed_port(error) or claim.key == key or claim.replaces:
            return claim.url
        raise BusyError(
            f"agent {agent} was at {url}, which does not answer and may only be stalled. "
            "If it is gone for good, start this one with --replace."
        ) from None
    if holder.process == claim.process:
        return url  # It may have several addresses, and this one is known to work from here.
    if holder.id not in (agent, "") or are_strangers(lineage, holder.lineage):
        return claim.url
    event("twin refused", logging.WARNING, agent=agent, url=claim.url, holder=url)
    raise TwinError(
        f"agent {agent} is already running at {url}. Give this one an id of its own or, "
        "if it is to take that one's place, stop that one first."
    )


async def is_at_work(client: httpx.AsyncClient, url: str, process: str) -> bool:
    """Whether that process, or any if none is named, answers at `url`."""
    try:
        reply = await client.get(f"{url}/v1/identity", timeout=_PATIENCE_S)
        return process in ("", Identity.model_validate_json(reply.content).process)
    except (httpx.HTTPError, ValueError):
        return False
