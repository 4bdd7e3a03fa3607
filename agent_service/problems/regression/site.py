"""One site's rows, and the model that it builds on them once the preprocessing is agreed."""

from collections.abc import Sequence

import numpy as np

from agent_service.data.tables import column_key
from agent_service.errors import InputError
from agent_service.limits import DENSE_VARIABLES
from agent_service.numerics.arrays import NOTHING, Matrix, Vector
from agent_service.problems.base import Site
from agent_service.problems.common import common_parts
from agent_service.problems.policy import Policy
from agent_service.problems.regression import summaries
from agent_service.problems.regression.coding import (
    coefficient_names,
    count_intercepts,
    design_matrix,
    unknown_levels,
)
from agent_service.problems.regression.columns import Column
from agent_service.problems.regression.costs import RegressionCost
from agent_service.problems.regression.guards import Guards
from agent_service.problems.regression.kinks import Ridge, kinks_of
from agent_service.problems.regression.model import KinkedModel, RegressionModel
from agent_service.problems.regression.preprocessing import agree
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.problems.regression.summaries import Nameable, Origin
from agent_service.problems.regression.units import still_suit
from agent_service.settings import Json

_NOT_UNIQUE = (
    "Some features are constant or collinear, an interaction has an empty cell, or there are "
    "fewer rows than coefficients. "
    "Center a column such as a year before taking its powers or products. Else leave such "
    "columns out of problem.features, or set problem.l2 above 0."
)
_START_AGAIN = "Start the run again with this site in it."
_UNNAMED = (
    "a level has too few rows for its name to leave the site, and no other site names it. Join it "
    "to another level, list it in problem.missing, or leave the column out. The site's policy can "
    "allow it, with min_level_rows = 1."
)
_NO_ERRORS = (
    'problem.covariance = "robust" has no effect: standard errors need a least_squares, logistic '
    "or poisson fit with no penalty, bound or constraint, and with more rows than coefficients, "
    f"of which there may be {DENSE_VARIABLES}."
)
_NOT_FINITE = {
    "logistic": "The features separate the classes, so the coefficients grow without end. "
    "Set problem.l2 above 0.",
    "poisson": "The features single out rows whose counts are all zero, so the coefficients grow "
    "without end. Set problem.l2 above 0.",
}


class RegressionSite(Site):
    """`warnings` are about its own file. `policy` is None where the data is the user's own."""

    def __init__(
        self,
        problem: RegressionSettings,
        rows: Rows,
        origin: Origin,
        warnings: Sequence[str] = (),
        policy: Policy | None = None,
        named: Nameable | None = None,
    ) -> None:
        self._guards, self._named = Guards(problem, str(origin), policy), named or Nameable()
        self.rows, self.origin, self.warnings = rows, origin, list(warnings)
        self._problem = problem
        self._summary = summaries.summarize(problem, rows, origin, self._named)

    def summary(self) -> Json:
        return self._summary

    def merge(self, first: Json, second: Json) -> Json:
        return summaries.merge(first, second)

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        return agree(self._problem, summary, agents, rescale)

    def carry(self, old: Json, new: Json) -> Json | None:
        if old["coding"] != new["coding"] or not still_suit(old["units"], new["units"]):
            return None
        return new | {"units": old["units"]}

    def report(self) -> Json:
        rows = self.rows
        more = {"file": self.origin.file, "missing": rows.missing, "zero": rows.zero}
        more["excluded"] = rows.excluded
        counts = {"rows": len(rows), "rows_left_out": rows.left_out}
        return counts | {key: value for key, value in more.items() if value}

    def model(self, preprocessing: Json, agents: int) -> RegressionModel:
        problem, units = self._problem, preprocessing["units"]
        names = coefficient_names(preprocessing["coding"])
        slopes = len(names) - count_intercepts(preprocessing["coding"])
        self._guards.check_size(slopes, len(self.rows))
        self._guards.check_company(min(agents, preprocessing.get("filled", agents)))
        scales, centers = np.array(units["scales"], float), np.array(units["centers"], float)
        region = problem.region(names, free=len(names) - slopes, scale=scales)
        start = np.zeros(len(names))
        start[slopes:] = units["start"] / scales[slopes:]
        # Bounds add no curvature: between them, a flat direction stays flat.
        unpenalized = not problem.l2 and problem.features_used() <= {"bounds"}
        boxed = np.isfinite([region.lower, region.upper])[:, :slopes].all()
        infers = unpenalized and region.plain and problem.kind != "robust" and not problem.has_kinks
        if problem.kind == "least_squares":
            # The count of rows holds only for the members that agreed on the preprocessing.
            infers = (
                infers and preprocessing["rows"] > len(names) and agents == preprocessing["agents"]
            )
        in_vain = problem.covariance == "robust" and not (infers and len(names) <= DENSE_VARIABLES)
        start = region.project(start)
        design, target, ridge, offsets = self._terms(preprocessing, scales, centers, agents)
        weights = self.rows.weights
        kind: type[RegressionModel] = RegressionModel
        if problem.has_kinks:
            kind, parts = KinkedModel, common_parts(region, np.arange(len(names)), start, agents)
            kinks = kinks_of(problem.kind, problem.quantile, design, target, weights, offsets)
            parts |= {"cost": Ridge(ridge), "limits": [kinks, *parts["limits"]]}
        else:
            terms = design, target, weights, ridge, offsets
            parts = {"cost": RegressionCost(problem.kind, problem.beta, *terms), "region": region}
        return kind(
            **parts,
            start=start,
            names=names,
            if_not_unique=_NOT_UNIQUE if unpenalized else "",
            if_not_finite=_NOT_FINITE.get(problem.kind, "") if unpenalized and not boxed else "",
            warnings=self.warnings + preprocessing["warnings"] + [_NO_ERRORS] * in_vain,
            infers=infers,
            problem=problem,
            rows=self.rows,
            design=design,
            preprocessing=preprocessing,
            scales=scales,
            centers=centers,
            speaks=preprocessing["speaker"] == self.origin.id,
        )

    def _terms(
        self, preprocessing: Json, scales: Vector, centers: Vector, agents: int
    ) -> tuple[Matrix, Vector, Vector, Vector]:
        """In working units: the design, the target, the ridge and the offsets."""
        problem, rows, coding = self._problem, self.rows, preprocessing["coding"]
        design = design_matrix(
            coding, self._columns(coding), len(rows), self._intercept(preprocessing)
        )
        design -= centers
        design *= scales
        ridge = problem.l2 / agents * scales * scales
        ridge[len(ridge) - count_intercepts(coding) :] = 0.0
        target = rows.target.values - preprocessing["units"]["target_center"]
        offsets = rows.offset.values if rows.offset else NOTHING
        return design, target, ridge, offsets

    def _intercept(self, preprocessing: Json) -> int:
        """The place of this site's intercept among them all."""
        if not (preprocessing["site_ids"] and len(self.rows)):
            return 0
        if self.origin.id not in preprocessing["site_ids"]:
            raise InputError(f"{self.origin} has no intercept yet. {_START_AGAIN}")
        return preprocessing["site_ids"].index(self.origin.id)

    def _columns(self, coding: Json) -> list[Column]:
        """This site's columns in the agreed order. One that joins late may not fit the coding."""
        own = {column_key(column.name): column for column in self.rows.features}
        columns = []
        for agreed in coding["columns"]:
            name, categorical = agreed["name"], "levels" in agreed
            column = own.get(column_key(name))
            if column is None:
                if not self.rows.sparse:
                    raise InputError(f"{self.origin} has no column {name!r}.")
                column = Column(name, np.zeros(len(self.rows)), ["0"] if categorical else None)
            unknown = unknown_levels(agreed, column) if categorical else []
            if set(unknown) - self._named.levels.get(column.name, set(unknown)):
                raise InputError(f"{self.origin}, column {name!r}: {_UNNAMED}")
            if len(self.rows) and (unknown or categorical != (column.levels is not None)):
                raise InputError(
                    f"{self.origin}: column {name!r} holds values that the network did "
                    f"not agree on. {_START_AGAIN}"
                )
            columns.append(column)
        return columns
