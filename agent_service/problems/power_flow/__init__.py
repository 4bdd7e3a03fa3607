"""Optimal power flow, AC and DC, with an agent for each area of a grid."""

from pathlib import Path

from agent_service.problems.power_flow.areas import counted, part_of
from agent_service.problems.power_flow.matpower import read_case
from agent_service.problems.power_flow.model import area_program
from agent_service.problems.program import Program


def programs(path: Path | str, model: str, count: int) -> list[Program]:
    """The programs of a case that is cut into `count` areas."""
    case = read_case(Path(path))
    areas = counted(case, count)
    return [area_program(part_of(case, areas, str(n + 1)), model == "ac") for n in range(count)]
