"""Shared resources: each agent has its own variables, and only a few sums couple them.

The agents agree on a price for each, and keep their plans to themselves.
"""

from agent_service.problems.resources.allocation import Allocation, Participant
from agent_service.problems.resources.dispatch import Dispatch

__all__ = ["Allocation", "Dispatch", "Participant"]
