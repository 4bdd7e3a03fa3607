"""Optimal power flow, AC and DC, with an agent for each area of a grid."""

from agent_service.problems.power_flow.problem import PowerFlow

__all__ = ["PowerFlow"]
