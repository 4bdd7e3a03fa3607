"""Reading a MATPOWER case file."""

from pathlib import Path

import numpy as np

from agent_service.problems.power_flow.case import Case
from agent_service.problems.power_flow.matlab import statements


def read_case(path: Path) -> Case:
    found = {each.sides()[0]: each for each in statements(path.read_text(), path.name)}
    base, bus, gen, branch, cost = (
        found[f"mpc.{name}"].table().values
        for name in ("baseMVA", "bus", "gen", "branch", "gencost")
    )
    return Case(base.item(), bus, np.pad(gen, ((0, 0), (0, 6)))[:, :16], branch, cost)
