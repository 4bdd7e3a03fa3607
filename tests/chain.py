"""Control of masses joined by springs. Each agent has its own positions, speeds and forces."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from peeropt import Cost

DT = 0.2


def mass(i, states, steps):
    """Its variables are its own three series, and then its neighbors' positions but the last."""
    others = [j for j in (i - 1, i + 1) if 0 <= j < len(states)]
    now, before, none = np.eye(steps), np.eye(steps, k=-1), np.zeros((steps, steps))
    moves = [now - before, -DT * before, none, *[none[:, 1:]] * len(others)]
    speeds = [DT * len(others) * before, now - (1 - 0.1 * DT) * before, -DT * now]
    rows = np.block([moves, speeds + [-DT * before[:, :-1]] * len(others)])
    (place, speed), given = states[i], np.zeros(2 * steps)
    given[0] = place + DT * speed
    given[steps] = speed * (1 - 0.1 * DT) + DT * sum(states[j, 0] - place for j in others)
    extra = (steps - 1) * len(others)
    weights = np.repeat([1, 1, 0.1, 0], [steps] * 3 + [extra])
    most = np.repeat([np.inf, 2, 1, np.inf], [steps] * 3 + [extra])
    shared = [3 * steps * j + t for j in others for t in range(steps - 1)]
    return Cost(
        lambda x: weights @ x**2,
        lambda x: 2 * weights * x,
        lambda x: np.diag(2 * weights),
        variables=[*range(3 * steps * i, 3 * steps * (i + 1)), *shared],
        bounds=Bounds(-most, most),
        constraints=LinearConstraint(rows, given, given),
    )


def masses(count, steps, seed=0):
    """The costs, and a start."""
    states = np.c_[np.random.default_rng(seed).uniform(-1, 1, count), np.zeros(count)]
    return [mass(i, states, steps) for i in range(count)], np.zeros(3 * steps * count)


def optimality_error(costs, result):
    """By how much the result misses the conditions that are sufficient for a convex program."""
    pull, worst = np.zeros(len(result.x)), 0.0
    for label, cost in enumerate(costs):
        x, own = result.x[cost.variables], result.details["multipliers"][label]
        rows, (ys,) = cost.constraints, own["constraints"]
        pull[cost.variables] += cost.gradient(x) + own["bounds"] + sparse.csr_array(rows.A).T @ ys
        for values, limits, y in ((x, cost.bounds, own["bounds"]), (rows.A @ x, rows, ys)):
            held = np.where(y > 0, limits.ub, np.where(y < 0, limits.lb, values))
            misses = [
                values - limits.ub,
                limits.lb - values,
                np.minimum(abs(values - held), abs(y)),
            ]
            worst = max(worst, np.max(misses))
    return max(worst, np.abs(pull).max())
