"""From a file's tables to a case, refusing each row that cannot be meant or cannot be modelled.

Of a row that is out of service, only its buses and its status must make sense.
"""

import numpy as np

from agent_service.errors import InputError
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.equations import dc_angle_limits
from agent_service.problems.power_flow.generators import segments
from agent_service.problems.power_flow.matlab import Table

_LARGEST = 1e15  # Twice a bus's number must still fit a key.
_MOST_TERMS = 10
_ROUNDED = (
    1e-4  # By this share of its largest value, a piecewise-linear cost may fail to be convex.
)


def checked(base_mva: float, tables: list[Table], is_old: bool, is_ac: bool) -> c.Case:
    """`tables` are bus, gen, branch and gencost. Raises InputError, naming the line."""
    bus, gen, branch, cost = tables
    case = c.Case(
        base_mva,
        _columns(bus, c.BUS_COLUMNS, c.VMIN + 1, is_old),
        _columns(gen, c.GEN_COLUMNS, c.PMIN + 1, is_old),
        _columns(branch, c.BRANCH_COLUMNS, c.BR_STATUS + 1, is_old),
        np.pad(cost.values, ((0, 0), (0, max(0, c.COST - cost.values.shape[1])))),
    )
    if not len(case.bus):
        raise InputError(f"{bus.file}: {bus.name} is empty.")
    rows = _Rows(bus, case.bus, c.BUS_COLUMNS)
    units = _Rows(gen, case.gen, c.GEN_COLUMNS)
    lines = _Rows(branch, case.branch, c.BRANCH_COLUMNS)
    _check_numbering(rows, units, lines)
    rows.live, units.live, lines.live = case.in_service()
    rows.finite(c.PD, c.GS, c.VA)
    units.ordered(c.PMIN, c.PMAX)
    lines.finite(c.BR_X, c.TAP, c.SHIFT)
    lines.refuse(~(case.branch[:, c.RATE_A] >= 0), c.RATE_A, "a rating is positive, or 0 for none.")
    lines.ordered(c.ANGMIN, c.ANGMAX)
    if is_ac:
        rows.finite(c.QD, c.BS)
        rows.ordered(c.VMIN, c.VMAX)
        rows.refuse(case.bus[:, c.VMAX] <= 0, c.VMAX, "a voltage must be allowed above 0.")
        units.ordered(c.QMIN, c.QMAX)
        units.finite(*range(c.PC1, c.QC2MAX + 1))
        lines.finite(c.BR_R, c.BR_B)
    lines.refuse(
        (case.branch[:, c.BR_X] == 0) & ((case.branch[:, c.BR_R] == 0) | (not is_ac)),
        c.BR_X,
        "a branch with no impedance cannot be modelled. Give it a small reactance.",
    )
    if not is_ac:
        with np.errstate(invalid="ignore"):
            crossed = np.greater(*dc_angle_limits(case.branch, base_mva))
        lines.refuse(crossed, c.RATE_A, "no flow within this rating meets the angle limits.")
    _check_costs(cost, case, units.live, is_ac)
    return case


def _columns(table: Table, names: str, least: int, is_old: bool) -> Matrix:
    """The named columns, with 0 in optional ones that are absent. Version 1 has results there."""
    values, most = table.values, len(names.split())
    if not len(values):
        return np.empty((0, most))
    widths = np.array(table.widths)
    usual = np.bincount(widths).argmax()
    for row in np.flatnonzero(widths != usual)[:1]:
        raise table.error(row, f"this row has {widths[row]} numbers, and others have {usual}.")
    if usual < least:
        needed = " ".join(names.split()[:least])
        raise table.error(0, f"a row needs {least} numbers, not {usual}: {needed}.")
    values = values[:, : least if is_old else most]
    # Some programs write a huge number for no limit, and rounding noise for 0.
    values = np.where(np.abs(values) > _LARGEST, np.copysign(np.inf, values), values)
    values[np.abs(values) < 1 / _LARGEST] = 0
    return np.pad(values, ((0, 0), (0, most - values.shape[1])))


class _Rows:
    """Checks on the `live` rows of a table."""

    def __init__(self, table: Table, values: Matrix, names: str) -> None:
        self.table, self.values, self._names = table, values, names.split()
        self.live = np.ones(len(values), bool)

    def refuse(self, wrong: c.Mask, column: int, complaint: str) -> None:
        for row in np.flatnonzero(wrong & self.live)[:1]:
            value = self.values[row, column]
            raise self.table.error(row, f"{self._names[column]} is {value:.15g}: {complaint}")

    def finite(self, *columns: int) -> None:
        for column in columns:
            wrong = ~np.isfinite(self.values[:, column])
            self.refuse(wrong, column, f"give a number within ±{_LARGEST:g}.")

    def ordered(self, low: int, high: int) -> None:
        lower, upper = self.values[:, low], self.values[:, high]
        self.refuse(~(lower < np.inf), low, "give a lower limit, or -Inf for none.")
        self.refuse(~(upper > -np.inf), high, "give an upper limit, or Inf for none.")
        self.refuse(lower > upper, low, f"that is above {self._names[high]}.")


def _check_numbering(buses: _Rows, units: _Rows, lines: _Rows) -> None:
    buses.finite(c.BUS_I, c.BUS_AREA)
    numbers = buses.values[:, c.BUS_I]
    buses.refuse((numbers < 0) | (numbers % 1 != 0), c.BUS_I, "give a whole number, from 0 up.")
    repeated = np.ones(len(numbers), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    buses.refuse(repeated, c.BUS_I, "an earlier bus has that number.")
    unknown = ~np.isin(buses.values[:, c.BUS_TYPE], (1, 2, 3, 4))
    buses.refuse(unknown, c.BUS_TYPE, "the types are 1, 2, 3 (reference) and 4 (isolated).")
    for rows, column in (units, c.GEN_BUS), (lines, c.F_BUS), (lines, c.T_BUS):
        rows.refuse(~np.isin(rows.values[:, column], numbers), column, "there is no such bus.")
    units.finite(c.GEN_STATUS)
    lines.finite(c.BR_STATUS)


def _check_costs(table: Table, case: c.Case, live: c.Mask, is_ac: bool) -> None:
    if len(case.cost) not in (len(live), 2 * len(live)):
        raise InputError(
            f"{table.file}: {table.name} has {len(case.cost)} rows for {len(live)} generators. "
            "Give one for each, and then another for each if reactive power has a cost."
        )
    for row in np.flatnonzero(np.resize(live, len(case.cost) if is_ac else len(live))).tolist():
        if complaint := _cost_fault(case.cost[row]):
            raise table.error(row, complaint)


def _cost_fault(cost: Vector) -> str:
    model, count = cost[c.MODEL], cost[c.NCOST]
    if model not in (c.PIECEWISE, c.POLYNOMIAL):
        return f"MODEL is {model:g}: the models are 1 (piecewise linear) and 2 (polynomial)."
    least, most = (2, len(cost)) if model == c.PIECEWISE else (0, _MOST_TERMS)
    if not (least <= count < np.inf and count % 1 == 0):
        return f"NCOST is {count:g}: give a whole number, from {least} up."
    needed = int(count) * (2 if model == c.PIECEWISE else 1)
    numbers = cost[c.COST : c.COST + needed]
    if len(numbers) < needed or not (np.abs(numbers) <= _LARGEST).all():
        return f"NCOST is {count:g}, so {needed} finite numbers must follow it."
    if count > most:
        return f"NCOST is {count:g}: a polynomial may have {most} terms."
    if model == c.POLYNOMIAL:
        return ""
    power, dollars = numbers.reshape(-1, 2).T
    if (np.diff(power) < 1 / _LARGEST).any():
        return "the points of a piecewise-linear cost must be in the order of rising power."
    slopes, intercepts = segments(cost)
    highest = np.array([(slopes * point + intercepts).max() for point in power])
    if (highest - dollars).max() > _ROUNDED * np.abs(dollars).max():
        return "a piecewise-linear cost whose slope falls is not convex, and cannot be modelled."
    return ""
