"""Optimal power flow, AC and DC, with an agent for each area of a grid."""

from functools import reduce
from pathlib import Path

from agent_service.problems.power_flow import islands
from agent_service.problems.power_flow.model import AreaProgram, area_program
from agent_service.problems.power_flow.problem import PowerFlow

__all__ = ["PowerFlow", "programs"]


def programs(path: Path | str, model: str, count: int) -> list[AreaProgram]:
    """The programs of a case that is cut into `count` areas, with all of them present."""
    problem = PowerFlow.model_validate({"kind": "power_flow", "model": model, "areas": count})
    parts = problem.parts(Path(path)).values()
    agreed = reduce(islands.merge, map(islands.summary, parts))
    return [area_program(part, agreed, model == "ac") for part in parts]
