"""The rules by which a site refuses a model, before any total over its rows has left it.

They come from the site's policy and from the scenario, and the stricter one holds. A refusal is
sent to others, so it names the rule and the column, but no level and no count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agent_service.data.tables import Table, column_key
from agent_service.errors import listing
from agent_service.limits import MAX_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.policy import Policy, RuleError
from agent_service.problems.regression.coding import count_slopes, design_matrix
from agent_service.problems.regression.columns import Column, find
from agent_service.problems.regression.formula.contrasts import blocks_of
from agent_service.problems.regression.lookalikes import are_ids
from agent_service.problems.regression.roles import Roles
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

# Beside a column's farthest value, those this much nearer to its median are as good as equal.
_NEGLIGIBLE = 1e-3
_FULL_LEVERAGE = 0.999  # A row with more has a combination of the columns all to itself.
_RANK_TOLERANCE = 1e-12  # Of the largest eigenvalue of X'X.


@dataclass(frozen=True)
class Guards:
    """`site` is its name in messages. `policy` is None where the data is the user's own."""

    problem: RegressionSettings
    site: str
    policy: Policy | None = None

    def check_columns(self, table: Table, roles: Roles, own_names: list[str]) -> None:
        """`own_names` are the file's for the table's columns, which a scenario may rename."""
        if not self.policy or self.policy.columns is None:
            return
        allowed = set(map(column_key, self.policy.columns))
        own = dict(zip(table.names, own_names, strict=True))
        used = roles.model_columns(table)
        used += [find(table, name) for name in roles.subset.columns()] if roles.subset else []
        if barred := [name for name in used if column_key(own.get(name, name)) not in allowed]:
            raise RuleError(
                f"{self.site} refuses to use {listing(map(repr, dict.fromkeys(barred)))}: its "
                f"policy allows only columns = [{listing(map(repr, self.policy.columns), 40)}]."
            )

    def check_rows(self, rows: Rows, whole: Rows) -> None:
        """`whole` are all usable rows of the file, of which `rows` may be a share."""
        policy, problem = self.policy or Policy(), self.problem
        least, rule = self._stricter("min_rows", policy.min_rows, "min_site_rows")
        if len(rows) < least:
            cure = "Leave the site out, or join its rows to another's."
            raise RuleError(
                f"{self.site} has fewer usable rows than {rule}. {cure}",
                f"{self.site} has {len(rows)} usable rows, fewer than {rule}. {cure}",
            )
        least, rule = self._stricter("min_level_rows", policy.min_level_rows, "min_level_rows")
        for where, what, cure in _small_groups(problem, rows, least) if least > 1 else ():
            raise RuleError(f"{self.site}, {where}: {what} fewer rows than {rule}. {cure}")
        if not (self.policy and len(rows)):
            return
        for column in whole.features if policy.columns is None else ():
            if column.levels and are_ids(replace(column, name=column.source or column.name)):
                raise RuleError(
                    f"{self.site}, column {column.name!r}: its levels may stand for persons, and "
                    "the site's policy does not list it in `columns`. Leave it out of the model."
                )
        coding = _own_coding(problem, rows)
        self.check_size(slopes := count_slopes(coding), len(rows))
        if policy.min_level_rows > 1 and slopes < MAX_VARIABLES:
            design = design_matrix(coding, rows.features, len(rows))
            if _greatest_leverage(design, problem.intercept) > _FULL_LEVERAGE:
                raise RuleError(
                    f"{self.site}: the terms together single out one row, against its policy's "
                    f"min_level_rows = {policy.min_level_rows}. Use fewer or coarser terms."
                )

    def check_size(self, slopes: int, rows: int) -> None:
        """Other sites' own intercepts do not count, since these rows have no part in them."""
        share = self.policy and self.policy.max_coefficient_share
        if share and rows and (slopes + self.problem.intercept) / rows > share:
            raise RuleError(
                f"{self.site} has too few rows for so many coefficients, under its policy's "
                f"max_coefficient_share = {share:g}. Use fewer terms, or leave the site out."
            )

    def check_company(self, sites: int) -> None:
        if self.policy and sites < self.policy.min_sites:
            raise RuleError(
                f"{self.site} takes no part in a fit to the rows of only {sites} "
                f"site{'s' * (sites != 1)}: its policy sets min_sites = {self.policy.min_sites}."
            )

    def _stricter(self, rule: str, least: int, key: str) -> tuple[int, str]:
        if (stated := getattr(self.problem, key)) > least:
            return stated, f"problem.{key} = {stated}"
        return least, f"its policy's {rule} = {least}"


def _small_groups(
    problem: RegressionSettings, rows: Rows, least: int
) -> Iterator[tuple[str, str, str]]:
    """Each group of some rows but fewer than `least`: where it is, what it is, and the cure."""

    def any_small(counts: object) -> bool:
        return any(0 < count < least for count in np.ravel(np.array(counts)))

    if problem.subset is not None:
        if any_small([rows.excluded.get("subset", 0), rows.complete_outside]):
            yield "problem.subset", "it leaves out", "Widen or narrow it."
        if any_small(len(rows)):
            yield "problem.subset", "it keeps", "Widen it."
    for name in (name for name, count in rows.zero.items() if any_small(count)):
        yield f"column {name!r}", "a weight of 0 leaves out", "Leave the column out."
    target = rows.target
    if problem.classifies and any_small([(target.values > 0).sum(), (target.values < 1).sum()]):
        yield f"column {target.name!r}", "a class has", "Leave the site out."
    cure = "Join it to another level, list it in problem.missing, or leave the column out."
    numbers = [*rows.sources, *filter(None, [rows.offset]), Column("weight", rows.weights)]
    for column in [*rows.features, *numbers, *[target] * (not problem.classifies)]:
        if column.levels is not None:
            if any_small(list(column.counts().values())):
                yield f"column {column.name!r}", "a level has", cure
        elif any_small(_count_unusual(column.present())):
            what = "its unusual values, such as the 1s among 0s, have"
            yield f"column {column.name!r}", what, "Leave the column out."
    for term in rows.terms or ():
        factors = [rows.features[place] for place in term]
        if len(factors) > 1 and any_small(_cell_counts(factors)):
            name = ":".join(factor.name for factor in factors)
            yield f"term {name!r}", "a cell has", "Join levels, or leave the term out."


def _count_unusual(values: Vector) -> int:
    """How many rows differ from the value that most have. 0 if there is no such value."""
    if not len(values):
        return 0
    gaps = np.abs(values - np.partition(values, len(values) // 2)[len(values) // 2])
    count = int((gaps > _NEGLIGIBLE * gaps.max()).sum())
    return count if 2 * count <= len(values) else 0


def _cell_counts(factors: list[Column]) -> Vector:
    """The rows in each combination of levels and of two-valued numbers, and of those, the rows in
    which no other factor is 0."""
    rows = len(factors[0].values)
    cells, active = np.zeros(rows, np.intp), np.ones(rows, bool)
    for factor in factors:
        distinct, codes = np.unique(factor.values, return_inverse=True)
        if factor.levels is not None or len(distinct) <= 2:
            cells = np.unique(cells * len(distinct) + codes, return_inverse=True)[1]
        else:
            active &= factor.values != 0
    return np.concatenate([np.bincount(cells), np.bincount(cells[active])]).astype(float)


def _own_coding(problem: RegressionSettings, rows: Rows) -> Json:
    """The coding that this site would have alone. The network's has no fewer coefficients."""
    columns: list[Json] = [{"levels": one.levels} if one.levels else {} for one in rows.features]
    terms = rows.terms or [[place] for place in range(len(columns))]
    categorical = {place for place, column in enumerate(columns) if column}
    blocks = blocks_of(terms, categorical, problem.intercept)
    return {"columns": columns, "blocks": blocks, "intercept": False}


def _greatest_leverage(design: Matrix, intercept: bool) -> float:
    """The largest diagonal entry of the hat matrix. `design` lacks the intercept, and changes."""
    if intercept:
        design -= design.mean(axis=0)
    design /= np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    is_wide = design.shape[1] > len(design)
    sizes, axes = np.linalg.eigh(design @ design.T if is_wide else design.T @ design)
    kept = sizes > _RANK_TOLERANCE * sizes.max(initial=0.0)
    basis = axes[:, kept] if is_wide else design @ (axes[:, kept] / np.sqrt(sizes[kept]))
    return float((basis**2).sum(axis=1).max()) + intercept / len(design)
