"""A proximal metric that learns the network's curvature from its steps, by BFGS.

Relayed sums give every agent the pooled gradient at the mean iterate, so each can do this for
itself, and no Hessian is sent.
"""

import math

import numpy as np

from agent_service.methods.backtracking import ROUNDING
from agent_service.numerics.arrays import Matrix, Vector, kernel

_LEAST_SHARE = 0.2  # One step lowers the curvature to this share at most, as in Powell's damping.
_FIRST_STEP = 0.1  # With no curvature known, relative to the size of the iterate.
_LONGEST_GROWTH = 10.0  # Of a step over the one before.


@kernel
def _bfgs(metric: Matrix, inverse: Matrix, s: Vector, y: Vector) -> None:
    """Update both in place, for the step `s` along which the gradient changed by `y`."""
    n = len(s)
    pushed, pulled = np.zeros(n), np.zeros(n)
    expected = found = back = 0.0
    for i in range(n):
        for j in range(n):
            pushed[i] += metric[i, j] * s[j]
        expected += s[i] * pushed[i]
        found += s[i] * y[i]
    if not expected > 0:
        return
    if found < _LEAST_SHARE * expected:
        share = (1 - _LEAST_SHARE) * expected / (expected - found)
        for i in range(n):
            y[i] = share * y[i] + (1 - share) * pushed[i]
        found = _LEAST_SHARE * expected
    for i in range(n):
        for j in range(n):
            pulled[i] += inverse[i, j] * y[j]
        back += y[i] * pulled[i]
    along = (1 + back / found) / found
    for i in range(n):
        for j in range(n):
            metric[i, j] += y[i] * y[j] / found - pushed[i] * pushed[j] / expected
            inverse[i, j] += along * s[i] * s[j] - (s[i] * pulled[j] + pulled[i] * s[j]) / found


class SecantMetric:
    """`metric` estimates the Hessian of the agents' mean cost, beginning from `first` if any."""

    def __init__(self, first: Matrix | None, size: int) -> None:
        self._is_guided = self._is_scaled = first is not None
        self.metric = np.eye(size) if first is None else first.copy()
        self.inverse = np.linalg.inv(self.metric).astype(float)
        self._last: tuple[Vector, Vector] | None = None
        self._longest = math.inf

    def learn(self, x: Vector, gradient: Vector, comparable: bool) -> None:
        """Take the mean gradient at `x`, and if it is `comparable` with the last, what their
        difference shows of the curvature."""
        last, self._last, size = self._last, (x, gradient), math.sqrt(x @ x)
        if last is None and not self._is_scaled:  # A short first step will show some curvature.
            self._rescale(math.sqrt(gradient @ gradient) / (_FIRST_STEP * max(size, 1.0)))
        if last is None or not comparable:
            return
        s, y = x - last[0], gradient - last[1]
        if (length := math.sqrt(s @ s)) <= ROUNDING * size:
            return
        if not self._is_guided and (found := s @ y) > 0:
            # BFGS is quick to raise a metric that is too small and slow to lower one that is too
            # large, so it is first scaled down as a whole (Oren and Luenberger's self-scaling).
            # That can spoil a true Hessian, which the root renews anyway once it is stale.
            factor = float(y @ self.inverse @ y / found)
            self._rescale(min(max(factor, _LEAST_SHARE), 1.0) if self._is_scaled else factor)
            self._is_scaled = True
        _bfgs(self.metric, self.inverse, s, y)
        self._longest = max(_LONGEST_GROWTH * length, _FIRST_STEP * size)

    def _rescale(self, factor: float) -> None:
        if factor != 1 and 1e-150 < factor < 1e150:
            self.metric *= factor
            self.inverse /= factor

    def share_of(self, step: Vector) -> float:
        """How much of a step to take, so that it is not far longer than those before."""
        return min(1.0, self._longest / (math.sqrt(step @ step) or 1.0))
