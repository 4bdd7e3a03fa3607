"""One site's model: its cost in working units, and the way back to the user's."""

import math
from dataclasses import dataclass, field

import numpy as np

from agent_service.limits import DENSE_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.base import Model
from agent_service.problems.program import Program
from agent_service.problems.regression.coding import count_intercepts
from agent_service.problems.regression.costs import RegressionCost
from agent_service.problems.regression.inference import fit_totals, inverse_factors
from agent_service.problems.regression.kinks import Ridge
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

_SAME_POINT = 1e-6  # A sandwich that was taken this near the answer serves for it.


@dataclass(kw_only=True)
class RegressionModel(Model):
    """The user's coefficients are `scales * x`, with `target_center - centers . those` added to
    each intercept. `speaks` is true at the one agent that reports what all of them could."""

    cost: RegressionCost | Ridge
    problem: RegressionSettings
    rows: Rows
    design: Matrix
    preprocessing: Json
    scales: Vector
    centers: Vector
    speaks: bool
    # The last inference, and what it was asked about: a state is read far more often than it moves.
    _inferred: tuple[object, Json] = field(default=(None, {}), repr=False)

    def __post_init__(self) -> None:
        self._intercepts = slice(
            len(self.names) - count_intercepts(self.preprocessing["coding"]), None
        )
        self._target_center = self.preprocessing["units"]["target_center"]

    def to_user(self, x: Vector) -> Vector:
        point = self.scales * x
        point[self._intercepts] += self._target_center - self.centers @ point
        return point

    def from_user(self, x: Vector) -> Vector:
        point = np.array(x, dtype=float)
        point[self._intercepts] += self.centers @ point - self._target_center
        return point / self.scales

    def view(self, x: Vector) -> Json:
        return {
            key: self.preprocessing[key] for key in ("coding", "classes") if self.preprocessing[key]
        }

    def inference(self, x: Vector, value: float, hessian: Matrix) -> Json:
        """This site's terms of the sums that `fit_statistics` takes, and the standard errors if
        they follow from the network's Hessian alone."""
        asked = x.tobytes(), value, hessian.tobytes()
        if asked != self._inferred[0]:
            own = self.own_inference(x)
            self._inferred = asked, self.inference_for(own, x, (value, self.cost.value(x)), hessian)
        return self._inferred[1]

    def own_inference(self, x: Vector) -> Json:
        """The totals of a loss of 0, and the sandwich's middle with the point that it is for."""
        own: Json = {"rows": len(self.rows), "speaks": self.speaks}
        own |= {"totals": fit_totals(self.problem.kind, self.rows, 0.0)}
        if self.infers and self.problem.covariance == "robust" and len(x) <= DENSE_VARIABLES:
            assert isinstance(self.cost, RegressionCost)
            gradients = self.cost.row_gradients(x)
            own |= {"middle": (gradients.T @ gradients).tolist(), "at": x.tolist()}
        return own

    def inference_for(
        self, own: Json, x: Vector, values: tuple[float, float], hessian: Matrix
    ) -> Json:
        if not own:
            return {}
        loss, totals = values[1] - float(self.cost.ridge @ x**2), dict(own["totals"])
        if totals and self.problem.kind == "least_squares":
            totals["deviance"] += loss
        elif totals:
            totals["deviance"] += 2 * loss
            totals["log_likelihood"] -= loss
        errors = self._errors(own, x, values[0], hessian) if self.infers and hessian.size else {}
        return {"rows": own["rows"], "network_rows": self.preprocessing["rows"]} | totals | errors

    def _errors(self, own: Json, x: Vector, value: float, hessian: Matrix) -> Json:
        jacobian = np.diag(self.scales)
        jacobian[self._intercepts] -= self.centers * self.scales
        if (factors := inverse_factors(hessian, jacobian)) is None:
            return {}
        root, bread = factors
        if self.problem.covariance == "robust":
            if math.dist(own["at"], x) > _SAME_POINT * max(math.hypot(*x), 1.0):
                return {}
            term = bread.T @ np.array(own["middle"]) @ bread
            return {"infers": True, "covariance_term": term.tolist()}
        freedom = None
        if self.problem.kind == "least_squares":
            freedom = self.preprocessing["rows"] - len(x)
            root = root * np.sqrt(2 * max(value, 0.0) / freedom)
        return {
            "infers": True,
            "standard_errors": np.linalg.norm(root, axis=0).tolist(),
            "degrees_of_freedom": freedom,
        } | ({"covariance_term": (root.T @ root).tolist()} if own["speaks"] else {})


@dataclass(kw_only=True)
class KinkedModel(RegressionModel, Program):
    """For `quantile` and `hinge`."""

    is_whole: bool = True
