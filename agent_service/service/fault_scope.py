"""A fault acts only at the agents to which it is posted. This says where else it must go."""

from pydantic import BaseModel, Field

from agent_service.errors import InputError, listing
from agent_service.network.faults import Fault
from agent_service.service.schemas import Id, ScheduledFault
from agent_service.settings import Json, shown_id


class Elsewhere(BaseModel):
    id: Id
    url: str | None = Field(description="Where to post it. Null unless that agent is a neighbor.")


class PartlyScheduledFault(ScheduledFault):
    """A fault that names other agents too, to which this one does not pass it on."""

    warning: str
    also_post_to: list[Elsewhere]


def others_concerned(fault: Fault, state: Json) -> list[Elsewhere]:
    """The other agents that the fault names as its place, or as sides of a partition.

    `state` is this agent's. Raises InputError if the fault would not act here.
    """
    me = str(state["id"])
    urls = {str(link["id"]): f"{link['url']}/v1/faults" for link in state["neighbors"]}
    named = dict.fromkeys(fault.agents or (one for side in fault.groups or () for one in side))
    others = [Elsewhere(id=shown_id(one), url=urls.get(one)) for one in named if one != me]
    if not fault.acts_on(me):
        raise InputError(f"this is agent {me}, where the fault does not act. {_advice(others)}")
    return others


def receipt(scheduled: ScheduledFault, others: list[Elsewhere]) -> ScheduledFault:
    if not others:
        return scheduled
    warning = f"The fault was scheduled at this agent only. {_advice(others)}"
    fields = vars(scheduled)
    return PartlyScheduledFault.model_construct(**fields, warning=warning, also_post_to=others)


def _advice(others: list[Elsewhere]) -> str:
    places = (f"agent {one.id}" + (f" at {one.url}" if one.url else "") for one in others)
    return f"Post it to {listing(places)}; or use `peeropt fault`, which finds each agent."
