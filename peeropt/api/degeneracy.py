"""Whether a regression without a penalty has one finite optimum, as the pooled rows show."""

import numpy as np

from agent_service.errors import listing
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.regression.costs import RegressionCost
from agent_service.problems.regression.model import RegressionModel

# Singular values of the design, as a share of the largest. Below the first, columns depend on each
# other to within rounding. Below the second, the Hessian has lost all but a few digits.
_COLLINEAR, _NEARLY_COLLINEAR = 1e-11, 1e-5
# Where classes are separated, each Newton step divides the curvature by e. Else few are needed.
_NEWTON_STEPS = 50
_FADED = 1e-9  # Of the curvature at the start.
_AT_REST = 1e-3  # A step that moves no score by more has arrived: a runaway score moves by 1.
_ROUNDING = 1e-12  # The share by which a cost may seem to rise when it does not.
_INVOLVED = 0.01  # A column's part in a dependence is named from this share of the largest on.


def diagnose(models: list[RegressionModel]) -> tuple[bool, str]:
    """Whether only a penalty gives the fit one finite answer, and what there is to say of it."""
    first = models[0]
    if not first.if_not_unique:  # It has a penalty or constraints.
        return False, ""
    design = np.vstack([model.design for model in models])
    if len(design) < design.shape[1]:
        return True, "there are fewer rows than coefficients"
    basis, sizes, axes = np.linalg.svd(design, full_matrices=False)
    if (flat := sizes <= _COLLINEAR * sizes[0]).any():
        return True, f"{_involved(first.names, axes[flat])} are constant or collinear"
    if first.if_not_finite and _runs_away(models, basis):
        return True, "the features separate the outcomes, so the coefficients would grow for ever"
    if (weak := sizes <= _NEARLY_COLLINEAR * sizes[0]).any():
        return False, (
            f"{_involved(first.names, axes[weak])} are nearly collinear, and the fit may be "
            "refused. Center a column such as a year before taking its powers or products."
        )
    return False, ""


def _involved(names: list[str], axes: Matrix) -> str:
    weights = np.linalg.norm(axes, axis=0)
    return listing(repr(names[at]) for at in np.flatnonzero(weights > _INVOLVED * weights.max()))


def _runs_away(models: list[RegressionModel], basis: Matrix) -> bool:
    """Whether the curvature fades along Newton's path, in an orthonormal basis of the design."""
    target = np.concatenate([model.rows.target.values for model in models])
    start = np.concatenate([model.design @ model.start for model in models])
    kind, size = models[0].problem.kind, basis.shape[1]
    # Neither weights nor offsets change whether there is an optimum.
    cost = RegressionCost(kind, 1.0, basis, target, np.ones(len(target)), np.zeros(size))
    x: Vector = basis.T @ start
    least = _FADED * np.linalg.eigvalsh(cost.hessian(x))[0]
    for _ in range(_NEWTON_STEPS):
        value, gradient, hessian = cost.expand(x)
        if np.linalg.eigvalsh(hessian)[0] < least:
            return True
        step = -np.linalg.solve(hessian, gradient)
        if np.abs(basis @ step).max() < _AT_REST:
            return False
        while cost.value(x + step) > value + _ROUNDING * abs(value):
            step /= 2
        x = x + step
    return True
