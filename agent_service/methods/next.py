"""NEXT and Inexact NEXT (Di Lorenzo and Scutari, Algorithms 1 and 2).

Each agent tracks the mean gradient `y`. With N the number of agents that hold a variable, and
f~ a convex surrogate of the agent's cost f around x,

    x~ = argmin over K of  f~(u) + (N y - grad f(x))'(u - x) + (tau / 2) |u - x|^2 + G(u),
    z = x + alpha (x~ - x).

Neighbors then average `z` and `y`. With no `tau` given, the proximal term is measured in a metric
that is fixed for the epoch: N times the sum of the network's mean curvature and the agent's own.
With sums relayed and the linear surrogate, the metric is learnt from the steps instead.
"""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from agent_service.errors import InputError
from agent_service.limits import DENSE_VARIABLES, MAX_VARIABLES
from agent_service.methods.backtracking import Backtracking
from agent_service.methods.base import Context, Guide, TrackingMethod
from agent_service.methods.secant import SecantMetric
from agent_service.methods.steps import (
    StepOptions,
    StepRule,
    lipschitz_estimate,
    positive_definite,
    positive_diagonal,
)
from agent_service.methods.subproblem import Minimizer, Subproblem, minimizer_over
from agent_service.methods.surrogates import choice, parallel
from agent_service.numerics.arrays import NOTHING, Matrix, Vector, kernel
from agent_service.problems.base import Model, Problem
from agent_service.settings import Json

_FLATTEST = 1e-6  # Curvature in the metric, relative to the greatest.
# Above this many variables a first Hessian would cost more bytes than the steps that it saves.
_MOST_GUIDED = 64


@kernel
def _metric_step(x: Vector, inverse: Matrix, y: Vector, alpha: float) -> Vector:
    z = np.empty(len(x))
    for i in range(len(x)):
        total = 0.0
        for j in range(len(x)):
            total += inverse[i, j] * y[j]
        z[i] = x[i] - alpha * total
    return z


class NextOptions(StepOptions):
    """`blocks` splits the subproblem as in (19), by default into one block for each of `threads`.
    With `accuracy`, update n solves it only to within accuracy / (n + 1)^accuracy_decay."""

    tau: float | None = Field(None, gt=0)
    surrogate: choice.Name = "linear"
    blocks: int | None = Field(None, ge=1, le=MAX_VARIABLES)
    threads: int = Field(1, ge=1, le=256)
    accuracy: float | None = Field(None, gt=0)
    accuracy_decay: float = Field(1.1, gt=0, le=10)

    @model_validator(mode="after")
    def _errors_are_summable(self) -> Self:
        if self.accuracy is None and "accuracy_decay" in self.model_fields_set:
            raise ValueError("`accuracy_decay` needs an `accuracy`")
        if self.accuracy_decay + self.step_exponent <= 1:
            raise ValueError(
                f"with this step rule `accuracy_decay` must exceed {1 - self.step_exponent:g}, "
                "so that the steps times the errors have a finite sum"
            )
        return self

    @property
    def tuned(self) -> bool:
        return self.step_size is not None or self.tau is not None

    def check(self, problem: Problem) -> None:
        choice.check_surrogate(self.surrogate, problem)
        if (self.blocks or self.threads) > 1 and "constraints" in problem.features_used():
            raise InputError(parallel.COUPLED)


class Next(TrackingMethod):
    name = "next"
    Options = NextOptions
    handles = TrackingMethod.handles | {"nonsmooth", "bounds", "constraints", "blocks"}
    guided = True

    @classmethod
    def learns(cls, options: Any, model: Model) -> bool:
        """Whether, with sums relayed, the proximal metric is a `SecantMetric`."""
        is_plain = options.surrogate == "linear" and (options.blocks or options.threads) == 1
        return (
            cls is Next and is_plain and not options.tuned and len(model.start) <= DENSE_VARIABLES
        )

    @classmethod
    def needs_guide(cls, options: Any, model: Model) -> bool:
        return len(model.start) <= _MOST_GUIDED or not cls.learns(options, model)

    def __init__(self, context: Context, options: Any, x: Vector) -> None:
        super().__init__(context, options, x)
        self.z, self.error_bound = x, 0.0
        count = options.blocks or options.threads
        self._blocks = parallel.partition(self.region, count) if count > 1 else []
        self._surrogate = choice.surrogate_for(options.surrogate, self.cost, x, count > 1)
        self._secant: SecantMetric | None = None
        self._value, self._valued_at = math.nan, NOTHING  # The cost, where it was last taken.
        self._backtracking = Backtracking()
        self._retry: Vector | None = None
        if context.relayed and self.learns(options, context.model):
            known = context.guide.hessian if context.guide else None
            first = None if known is None else positive_definite(known, _FLATTEST)
            self._secant = SecantMetric(first, len(x))
            self._alpha = StepRule(options, context.step_scale)
            return
        self.metric = self._proximal_metric(x)
        # A step a of the Newton step closes the mean's error at the rate a, and the agents'
        # disagreement at gap^2 / (2 gap + a). They meet at a = 0.41 gap; the metric halves alpha.
        balanced = context.gap if self.metric.ndim == 2 else 4 * context.gap
        self._alpha = StepRule(options, context.step_scale * min(0.7, balanced))
        self.weigh(1.0)

    def _proximal_metric(self, x: Vector) -> Matrix:
        """A matrix, or a diagonal as a vector."""
        context, guide = self.context, self.context.guide
        if self.options.tau is not None:
            return np.full(len(x), self.options.tau)
        if guide and guide.hessian is not None:
            metric = positive_definite(guide.hessian, _FLATTEST)
            metric += positive_definite(self.cost.hessian(x) + 1e-3 * metric)
            if self._blocks:
                metric = parallel.separated(metric, self._blocks)
            return context.agents * metric
        typical = positive_diagonal(guide.diagonal) if guide else np.ones(len(x))
        largest = lipschitz_estimate(self.cost, x, typical) + bool(guide)
        return context.holders * typical * (largest or 1.0)

    def weigh(self, weight: float) -> None:
        """From now on, the proximal term is `weight` times the metric."""
        metric, threads = weight * self.metric, self.options.threads
        self._subproblem: Subproblem | parallel.BlockSubproblems = (
            parallel.BlockSubproblems(metric, self.region, self._blocks, threads)
            if self._blocks
            else Subproblem(metric, self.minimizer())
        )
        self._inverse: Matrix | None = None
        if self.region.plain and metric.ndim == 2 and self.options.surrogate == "linear":
            self._inverse = np.linalg.inv(metric / self.context.agents).astype(float)

    def clock(self) -> float:
        """The n of the step rule."""
        return self.updates

    def minimizer(self) -> Minimizer:
        return minimizer_over(self.region)

    def signal(self, x: Vector) -> Vector:
        if not self.context.relayed:
            return self.cost.gradient(x)
        (self._value, gradient), self._valued_at = self.cost.slope(x), x
        return gradient

    def summand(self) -> float:
        """The constant term of the cost's tangent plane, so that agents at different points still
        add up to the cost at their mean."""
        value = self._value if self._valued_at is self.x else self.cost.value(self.x)
        return float(value - self.own.dot(self.x))

    def observe(self, x: Vector, total: float, steady: bool, whole: bool) -> float:
        agents = self.context.agents
        value = total + agents * float(self.tracked.dot(x))
        if self._secant:
            objective = (value + self.region.value(x)) / agents
            self._secant.learn(x, self.tracked, steady and whole)
            self._retry = self._backtracking.retry(x, self.tracked, objective, steady and whole)
        return value

    def mean_signal(self, guide: Guide) -> Vector:
        return guide.gradient

    def step(self, x: Vector, tracked: Vector) -> Vector:
        alpha, options = self._alpha(self.clock()), self.options
        if self._secant:
            self.z = self._secant_step(x, tracked, alpha) if self._retry is None else self._retry
        elif self._inverse is not None:
            self.z = _metric_step(x, self._inverse, tracked, alpha)
        else:
            accuracy = (options.accuracy or 0.0) / (self.updates + 1) ** options.accuracy_decay
            best = self.best_response(x, self.context.holders * tracked, accuracy)
            self.z = x + alpha * (best - x)
        return self.z

    def _secant_step(self, x: Vector, tracked: Vector, alpha: float) -> Vector:
        assert self._secant
        if self.region.plain:
            d = -(self._secant.inverse @ tracked)
        else:
            agents = self.context.agents
            d = self.region.minimize(agents * self._secant.metric, agents * tracked, x) - x
        return x + alpha * self._secant.share_of(d) * d

    def best_response(self, x: Vector, gradient: Vector, accuracy: float = 0.0) -> Vector:
        """x~ to within `accuracy`, given the estimate of the whole network's gradient."""
        best, self.error_bound = self._subproblem.respond(self._surrogate(x), gradient, x, accuracy)
        return best

    def residual(self) -> float:
        best = self.best_response(self.x, self.context.holders * self.tracked)
        return float(np.abs(best - self.x).max() / max(np.abs(self.x).max(), 1e-6))

    def trace(self) -> tuple[Vector, Vector]:
        return self.tracked, self.z

    def show(self) -> Json:
        inexact = {"error_bound": min(self.error_bound, 1e300)} if self.options.accuracy else {}
        return {"y": self.tracked.tolist(), "z": self.z.tolist(), **inexact}
