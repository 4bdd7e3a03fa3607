"""Agents with their own variables and limits.

    python benchmarks/limits.py public FOLDER   # The Maros-Meszaros QPs in FOLDER, as NAME.mat
    python benchmarks/limits.py chain           # Bytes for each update, as a chain grows

`public` needs CVXPY, whose Clarabel gives the pooled answers.
"""

import sys
from pathlib import Path
from statistics import median

import numpy as np
import scipy.io
from scipy.optimize import Bounds, LinearConstraint

import peeropt

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import chain

AGENTS = 4


def _pooled(P, q, A, lower, upper):
    import cvxpy as cp

    x, floored, capped = cp.Variable(len(q)), np.isfinite(lower), np.isfinite(upper)
    is_equal = lower == upper
    floored, capped = floored & ~is_equal, capped & ~is_equal
    limits = [A[floored] @ x >= lower[floored], A[capped] @ x <= upper[capped]]
    limits.append(A[is_equal] @ x == upper[is_equal])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), limits)
    return problem.solve("CLARABEL")


def _public_one(path):
    """The file's last rows are the bounds. The others are dealt to the agents in turn."""
    data = scipy.io.loadmat(path)
    P, A = (data[key].toarray().astype(float) for key in "PA")
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    lower[lower < -9e19], upper[upper > 9e19], n = -np.inf, np.inf, len(q)
    costs = [
        peeropt.Cost(
            lambda x: (x @ P @ x / 2 + q @ x) / AGENTS,
            lambda x: (P @ x + q) / AGENTS,
            lambda x: P / AGENTS,
            constraints=LinearConstraint(A[:-n][own], lower[:-n][own], upper[:-n][own]),
        )
        for own in (slice(k, None, AGENTS) for k in range(AGENTS))
    ]
    box = Bounds(lower[-n:], upper[-n:])
    result = peeropt.solve(costs, np.clip(0, box.lb, box.ub), "ring", bounds=box)
    best, x = _pooled(P, q, A, lower, upper), result.x
    gap = abs(x @ P @ x / 2 + q @ x - best) / max(abs(best), 1.0)
    miss = max((lower - A @ x).max(), (A @ x - upper).max(), 0.0)
    updates, solver = result.agents[0]["updates"], result.details["solved_by"]
    print(f"{path.stem}: {result.status} by {solver} in {updates}; gap {gap:.0e}, miss {miss:.0e}")
    return result.success and gap < 1e-6, solver, updates


def public(folder):
    rights, solvers, updates = zip(
        *map(_public_one, sorted(Path(folder).glob("*.mat"))), strict=True
    )
    print(
        f"{sum(rights)} of {len(rights)} reach the pooled cost; {solvers.count('nrc')} by nrc; "
        f"a median of {median(updates)} updates"
    )


def chains():
    for count in (20, 200):
        costs, start = chain.masses(count, 20)
        result = peeropt.solve(costs, start, "path", check=False)
        each = [row["bytes_sent"] / row["updates"] for row in result.agents]
        print(
            f"{count} masses, {len(start)} variables: {result.status} in "
            f"{result.agents[0]['updates']} updates, optimal to "
            f"{chain.optimality_error(costs, result):.0e}; bytes for each update: "
            f"median {median(each):.0f}, most {max(each):.0f}"
        )


if __name__ == "__main__":
    {"public": public, "chain": chains}[sys.argv[1]](*sys.argv[2:])
