"""Adding up censuses."""

from agent_service.agent.keeping import latest
from agent_service.agent.messages import Census, worse
from agent_service.agent.trouble import trouble_from
from agent_service.problems.base import Site

_MOST_OBSTACLES = 8  # That a census lists.


def merge_censuses(site: Site, agent: str, first: Census, second: Census) -> Census:
    """The census of two disjoint groups, as put together by `agent`."""
    summary, trouble = None, worse(first.trouble, second.trouble)
    if first.summary is not None and second.summary is not None:
        try:
            summary = site.merge(first.summary, second.summary)
        except Exception as error:
            trouble = trouble_from(agent, error)
    plans = [plan for plan in (first.plan, second.plan) if plan]
    checkpoints = [found for found in (first.checkpoint, second.checkpoint) if found]
    return Census(
        first.members + second.members,
        summary,
        first.stamps.plus(second.stamps),
        max(first.height, second.height),
        trouble,
        (first.obstacles + second.obstacles)[:_MOST_OBSTACLES],
        list(latest(first.deposits + second.deposits).values()),
        max(plans, key=lambda plan: plan.agents, default=None),
        max(checkpoints, key=lambda checkpoint: checkpoint.updates, default=None),
    )
