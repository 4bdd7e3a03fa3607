"""A method at work: joins its update to one of the three ways of mixing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent_service.errors import InputError, NotFiniteError
from agent_service.exchange.gossip import Gossip
from agent_service.exchange.relay import Relay, Total
from agent_service.exchange.rounds import Rounds
from agent_service.exchange.schedule import Layout, Schedule
from agent_service.exchange.sums import Sums
from agent_service.methods.base import Heard, Method, TrackingMethod
from agent_service.network.link import Link, Port
from agent_service.numerics.arrays import Vector, all_finite
from agent_service.numerics.local_model import norm
from agent_service.problems.base import WHOLE

_FAR = 1e100  # An iterate beyond this has diverged.
_NOT_FINITE = "its iterate, or its cost's derivatives there, are not finite"

# A relayed step below this share of the tolerance, or within rounding, is not worth another wave.
_NEGLIGIBLE, _ROUNDING = 1e-2, 1e-14
# Such steps still count for so many updates after each look by the root, because a slow method
# needs many of them. So agents rest while a member is away, and go on while all are there.
_CREDIT = 16


@dataclass(frozen=True)
class Terms:
    """What a method is run with."""

    tag: int
    port: Port
    links: list[Link]
    interval_s: float
    may_update: Callable[[], bool]


class Iteration(ABC):
    """One start of a method. Its calls raise whatever the method or the cost does."""

    schedule: Schedule

    def __init__(self, method: Method, terms: Terms) -> None:
        self.method, self._terms = method, terms

    @abstractmethod
    def replace(self, method: Method) -> None:
        """Go on with another instance, at the same iterate: this agent's cost has changed."""

    def _layout(self, size: int, y_size: int) -> Layout:
        method = self.method
        blocks = method.context.model.blocks or {WHOLE: len(method.x)}
        if len(blocks) > 1 and size % len(method.x):
            raise InputError(f"{method.name!r} must mix whole vectors to handle blocks")
        return Layout(size, y_size, blocks)

    def _checked(self, vector: Vector) -> Vector:
        vector, x = np.ascontiguousarray(vector, float), self.method.x
        if not all_finite(vector):
            raise NotFiniteError(_NOT_FINITE)
        if not x.dot(x) < _FAR**2:
            raise NotFiniteError("its iterate grew without bound")
        return vector


class InRounds(Iteration):
    """The method's own recurrence, `Method.rounds`."""

    def __init__(self, method: Method, terms: Terms) -> None:
        super().__init__(method, terms)
        self._recurrence = method.rounds()
        first = self._checked(next(self._recurrence))
        layout = self._layout(len(first), method.y_size(len(first)))
        message = first if terms.may_update() else None
        self.schedule = Rounds(
            terms.tag, layout, terms.links, message, self._update, terms.interval_s
        )

    def _update(self, mixed: Vector, received: dict[str, Vector]) -> Vector | None:
        # The generator goes on to the next round's step, so it must see that round's number.
        self.method.updates += 1
        message = self._checked(self._recurrence.send(Heard(mixed, received)))
        return message if self._terms.may_update() else None

    def replace(self, method: Method) -> None:
        """A recurrence cannot change its cost. The root will start a new one."""


class _Tracking(Iteration):
    """What is mixed is the method's signal, followed by its iterate if it `mixes_x`."""

    method: TrackingMethod

    def __init__(self, method: TrackingMethod, terms: Terms) -> None:
        super().__init__(method, terms)
        method.begin()
        self._summed, size = len(method.own), len(self._vector(method.own))
        self.layout = self._layout(size, method.y_size(size))

    def _vector(self, signal: Vector) -> Vector:
        method = self.method
        return self._checked(np.concatenate((signal, method.x)) if method.mixes_x else signal)

    def _take(self, mean: Vector) -> Vector:
        """Give the method the mean signal, and return the point that it is to step from."""
        self.method.tracked = mean[: self._summed]
        return mean[self._summed :] if self.method.mixes_x else self.method.x

    def _advance(self, x: Vector, damping: float) -> Vector:
        method = self.method
        method.x, method.own = method.advance(x, damping)
        method.updates += 1
        return self._vector(method.own)

    def _succeed(self, method: Method) -> Vector:
        assert isinstance(method, TrackingMethod)
        method.begin()
        method.tracked, method.updates = self.method.tracked, self.method.updates
        self.method = method
        return self._vector(method.own)


class Gossiped(_Tracking):
    """Each update steps on this agent's push-sum estimate of the mean."""

    schedule: Gossip

    def __init__(self, method: TrackingMethod, terms: Terms, directed: bool) -> None:
        super().__init__(method, terms)
        own, estimate = self._vector(method.own), self._vector(method.tracked)
        self.schedule = Gossip(
            terms.tag, self.layout, terms.links, directed, own, self._summed, estimate,
            self._update, terms.interval_s,
        )  # fmt: skip
        self._damps = not method.options.tuned

    def _update(self, mean: Vector, weight: float) -> Vector | None:
        if not self._terms.may_update():
            return None
        # The signal's change is divided by the weight, so a light agent takes a shorter step.
        return self._advance(self._take(mean), min(1.0, weight) if self._damps else 1.0)

    def replace(self, method: Method) -> None:
        self.schedule.replace(self._succeed(method))


class Relayed(_Tracking):
    """Each update steps on the exact mean of all agents' latest signals.

    The agents' costs are summed too, so each can follow the network's progress by itself.
    `objective` is the value at `point`, from which the last step was taken, and `residual` is that
    point's relative error as far as the shrinking of the steps shows it. `error` is the same for
    the current iterate. `idle` counts the updates since the step last halved.
    """

    schedule: Relay

    def __init__(self, method: TrackingMethod, terms: Terms, me: int, tolerance: float) -> None:
        super().__init__(method, terms)
        self.schedule = Relay(terms.port, Sums(self.layout, me), self._update, terms.interval_s)
        self.schedule.replace(self._vector(method.own), self._summand())
        self.point = method.x
        self.objective = self.residual = self.error = self._step = self._least_step = math.inf
        self.idle, self._credit, self.is_whole = 0, 0, False
        self._negligible = max(_NEGLIGIBLE * tolerance, _ROUNDING)

    def _summand(self) -> float:
        if not abs(value := self.method.summand()) < _FAR**2:
            raise NotFiniteError(
                f"its cost is {value}" if math.isnan(value) else "its cost overflows"
            )
        return value

    def _update(self, total: Total) -> tuple[Vector, float, bool] | None:
        if not self._terms.may_update():
            return None
        method, before, x = self.method, self.method.x, self._take(total.mean)
        value = method.observe(x, total.number, total.steady, total.whole)
        self.point, self.objective = x, value + method.region.value(x)
        self.is_whole, vector = total.whole, self._advance(x, 1.0)
        size = math.sqrt(max(method.x.dot(method.x), before.dot(before))) or 1.0
        self._follow(norm(method.x - before) / size)
        self._credit -= self._step <= self._negligible
        least = _ROUNDING if self._credit >= 0 else self._negligible
        return vector, self._summand(), self._step > least

    def _follow(self, step: float) -> None:
        """If steps go on shrinking at their present rate, they add up to the error."""
        rate = step / self._step if 0 < self._step < math.inf else 0.0
        shrinks = rate < 1 and (rate > 0 or not step)
        self.residual = step / (1 - rate) if shrinks else step
        self.error = rate * self.residual if shrinks else step
        self._step, self.idle = step, self.idle + 1
        if step < self._least_step / 2:
            self._least_step, self.idle = step, 0

    def encourage(self) -> None:
        """The root has looked, and wants more."""
        self._credit = _CREDIT
        self.schedule.wake()

    def replace(self, method: Method) -> None:
        self.schedule.replace(self._succeed(method), self._summand())
        self._least_step = math.inf
