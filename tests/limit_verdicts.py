"""Seeded problems with private limits, kinks or shared resources: is every verdict true?

python tests/limit_verdicts.py 0 2000        # those seeds
python tests/limit_verdicts.py 0 200 hinge   # of one family
python tests/limit_verdicts.py 0 200 nrc     # by another method: nrc or newton
python tests/limit_verdicts.py 17            # replay one
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import programs
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import peeropt

ACCEPTED = 1e-7  # Ten times the default tolerance.


@dataclass
class Draw:
    """`run` takes keywords of `solve`. `error` is relative, and None if there is no answer."""

    title: str
    run: Callable
    error: Callable | None


def _distance(optimum):
    return lambda result: np.linalg.norm(result.x - optimum) / np.linalg.norm(optimum)


def _units(random, n):
    """From 1e-6 to 1e6, all alike or mixed."""
    spread = random.choice([0, 1, 3, 6])
    return 10.0 ** (random.uniform(-1, 1) * (6 - spread) + random.uniform(-spread, spread, n))


def _quadratic(root, slope, best, units, weight, exact, **limits):
    """In z = x / units: `weight * (|root (z - best)|^2 / 2 + slope'z)`."""
    return peeropt.Cost(
        lambda x: weight * (np.sum((root @ (x / units - best)) ** 2) / 2 + slope @ (x / units)),
        lambda x: weight * (root @ (x / units - best) @ root + slope) / units,
        (lambda x: weight * root.T @ root / np.outer(units, units)) if exact else None,
        **limits,
    )


def _limits(random, best, units, active, curved):
    """One agent's limits, `active` of which hold x at `best`, and the force that they exert."""
    n, idle = len(best), int(random.integers(0, 8))
    rows = random.normal(size=(active + idle, n))
    room = np.r_[np.zeros(active), random.uniform(0, 2, idle) * (random.random(idle) < 0.9)]
    equal = (np.arange(len(rows)) < active) & (random.random(len(rows)) < 0.2)
    force, sizes = random.uniform(0.1, 1, active) @ rows[:active], _units(random, len(rows))
    ends = np.where(equal, rows @ best, -np.inf) * sizes, (rows @ best + room) * sizes
    constraints = [LinearConstraint(sizes[:, None] * rows / units, *ends)] if len(rows) else []
    if curved:
        center = best - random.normal(size=n)
        ball = NonlinearConstraint(
            lambda x: np.sum((x / units - center) ** 2),
            -np.inf,
            np.sum((best - center) ** 2),
            lambda x: 2 * (x / units - center) / units,
        )
        constraints.append(ball)
        force = force + random.uniform(0.1, 1) * (best - center)
    side = random.choice([-1, 1, *[0] * (6 * n)], n)
    room = random.choice([3, 1e9, np.inf], (2, n))
    bounds = Bounds(*units * np.where([side < 0, side > 0], best, best + room * [[-1], [1]]))
    return force + side * random.uniform(0.1, 1, n), {"bounds": bounds, "constraints": constraints}


def _program(random, folder, rank, curved=False, conflict=False):
    """The optimality conditions hold at `best` by construction, and only there."""
    n, agents = int(random.choice([2, 3, 5, 10, 25], p=[0.25] * 3 + [0.2, 0.05])), 4
    units, weight = _units(random, n), 10.0 ** random.uniform(-5, 5)
    best, exact = random.uniform(0.3, 3, n) * random.choice([-1, 1], n), random.random() < 0.6
    active = random.multinomial(n if not rank else random.integers(n + 1), np.ones(agents) / agents)
    pulls = random.normal(size=(agents, n))
    costs = []
    for k, pull in enumerate(pulls - pulls.mean(axis=0)):
        force, limits = _limits(random, best, units, active[k], curved and k % 2)
        if conflict and k == 0:
            wall = random.normal(size=n)
        if conflict and k < 2:
            gap = 10.0 ** random.uniform(-4, 0)
            sign = 1 - 2 * k
            limits["constraints"] += [
                LinearConstraint(sign * wall / units, ub=sign * wall @ best - gap)
            ]
        root = random.normal(size=(rank * n, n)) / np.sqrt(n)
        costs.append(_quadratic(root, pull - force, best, units, weight, exact, **limits))
    start = units * random.normal(size=n) * (random.random() < 0.4)
    error = None if conflict else _distance(units * best)
    return Draw(f"{n} variables", partial(peeropt.solve, costs, start), error)


def own_variables(random, agents, rank=1, curved=False):
    """Costs of a few variables each, some of which are shared; the optimum; and the units. Each
    agent's cost has a minimum in its own variables, at which the copies' pulls cancel."""
    shared = int(random.integers(1, agents + 2))
    held = [np.flatnonzero(random.random(shared) < 0.4).tolist() for _ in range(agents)]
    for k in range(shared):
        held[k % agents] = sorted({*held[k % agents], k})
    size = shared
    for own in held:
        own += range(size, size := size + int(random.integers(not own, 4)))
    units, weight = _units(random, size), 10.0 ** random.uniform(-5, 5)
    best, pulls = (
        random.uniform(0.3, 3, size) * random.choice([-1, 1], size),
        np.zeros((agents, size)),
    )
    for k in range(shared):
        holders = [agent for agent, own in enumerate(held) if k in own]
        pulls[holders, k] = (drawn := random.normal(size=len(holders))) - drawn.mean()
    costs = []
    for own, pull in zip(held, pulls, strict=True):
        n = len(own)
        active = int(random.integers((n + 1) // 2 + 1)) if rank else n
        force, limits = _limits(
            random, best[own], units[own], active, curved and random.random() < 0.5
        )
        root = np.vstack((random.normal(size=(n, n)) / np.sqrt(n), np.eye(n) / 2))[: 2 * rank * n]
        terms = pull[own] - force, best[own], units[own], weight, random.random() < 0.6
        costs.append(_quadratic(root, *terms, variables=own, **limits))
    return costs, units * best, units


def _own(random, folder, **shape):
    """The error is that of each variable in its own unit, which bounds the one that is promised."""
    costs, optimum, units = own_variables(random, int(random.integers(2, 8)), **shape)
    start = units * random.normal(size=len(units)) * (random.random() < 0.4)

    def error(result):
        return max(_distance(optimum)(result), np.abs(result.x / optimum - 1).max())

    return Draw(f"{len(units)} variables", partial(peeropt.solve, costs, start), error)


def _prox(random, folder):
    """Weighted distances to points, in the L1 or the Euclidean norm, beside one smooth cost."""
    n, unit, weight = int(random.integers(1, 7)), *10.0 ** random.uniform(-3, 3, 2)
    best, force, costs = random.normal(size=n), np.zeros(n), []
    for _ in range(random.integers(1, 6)):
        by_entry, size = random.random() < 0.6, random.uniform(0.2, 2)
        gap = random.normal(size=n) * (random.random(n if by_entry else 1) < 0.7)
        lengths = np.abs(gap) if by_entry else np.full(n, np.linalg.norm(gap))
        inside = random.uniform(-0.9, 0.9, n) / (1 if by_entry else np.sqrt(n))
        force += size * np.where(lengths > 0, gap / np.where(lengths > 0, lengths, 1), inside)
        costs.append(distance_cost(unit * (best - gap), size * weight / unit, by_entry))
    root = random.normal(size=(2 * n, n)) * 10.0 ** random.uniform(-2, 0)
    costs.append(_quadratic(root, -force, best, np.full(n, unit), weight, True))
    return Draw(
        f"{n} variables", partial(peeropt.solve, costs, np.zeros(n)), _distance(unit * best)
    )


def distance_cost(point, weight, by_entry):
    def lengths(x):
        return np.abs(x - point) if by_entry else np.linalg.norm(x - point)

    def prox(v, step):
        return point + (v - point) * (1 - step * weight / np.maximum(lengths(v), step * weight))

    return peeropt.Cost(lambda x: weight * np.sum(lengths(x)), prox=prox)


def _scenario(problem, agents):
    def run(faults=(), seed=0, live=False, processes=None, method="auto", **stop):
        sections = {"problem": problem, "network": {"agents": agents}, "faults": list(faults)}
        method = {"name": method}
        scenario = peeropt.Scenario(sections | {"seed": seed, "stop": stop, "method": method})
        return peeropt.run(scenario, processes=processes) if live else peeropt.simulate(scenario)

    return run


def _regression(random, folder, kind):
    """Unscaled columns, heavy tails, and in some draws whole numbers, which tie."""
    keys = [{}, {}, {"l2": 1.0}, {"l2": 0.01}, {"l1": 2.0}, {"bounds": [-0.5, 0.5]}]
    keys = keys[random.integers(len(keys))]
    rows = int(random.choice([30, 90] if "l2" in keys else [30, 200, 1500]))
    n, whole = int(random.choice([1, 3, 8, 20 if rows > 100 else 5])), random.random() < 0.25
    features = random.normal(size=(rows, n)) + random.normal(size=(rows, 1))
    features = features.round() if whole else features
    y = features @ random.normal(size=n) + random.standard_t(random.choice([1, 5]), rows)
    if kind == "hinge":
        y = np.argsort(np.argsort(y)) >= random.uniform(0.2, 0.8) * rows
    else:
        y = (y.round() if whole else y) * 10.0 ** random.integers(-2, 4)
        keys["quantile"] = float(random.choice([0.5, 0.5, 0.1, 0.9, 0.99]))
    table = np.c_[(features + random.choice([0, 20], n)) * 10.0 ** random.integers(-2, 3, n), y]
    objective = partial(programs.loss, kind, table, **keys)
    least = objective(programs.kinked_optimum(kind, table, **keys))
    floor = 1e-3 * objective(np.r_[np.zeros(n), np.median(y)])

    def error(result):
        """In the objective, since the coefficients need not be unique."""
        found = objective(result.x)
        return max(found - least, abs(result.fun - found)) / max(least, floor)

    data = programs.write_table(folder / "rows.csv", table)
    problem = {"kind": kind, "data": data, "target": "y", **keys}
    return Draw(f"{rows} rows, {n} columns, {keys}", _scenario(problem, 4), error)


def _dispatch(random, folder):
    count, agents = int(random.choice([4, 30, 600])), 4
    units = programs.draw_units(random, count, random.choice([0, 0.3, 1]))
    power, money = 10.0 ** random.integers(-3, 7, 2)
    units *= [money / power**2, money / power, power, power]
    share = random.choice([random.random(), 1e-6, 1 - 1e-6], p=[0.8, 0.1, 0.1])
    demand = float(units[:, 2:].sum(axis=0) @ [1 - share, share])
    data = programs.write_units(folder / "units.csv", units, np.arange(count) % agents)
    run = _scenario({"kind": "dispatch", "data": data, "demand": demand}, agents)
    return Draw(f"{count} units", run, _distance(programs.dispatch_optimum(units, demand)[0]))


def _allocation(random, folder, conflict=False):
    """Each agent's plan is its best response to prices that were drawn first."""
    resources, weight = int(random.integers(1, 5)), 10.0 ** random.uniform(-4, 4)
    side, amounts = random.choice([-1, 0, 1, 1], resources), _units(random, resources)
    prices, costs, usage, plans = side * random.uniform(0.1, 1, resources), [], [], []
    for _ in range(3):
        n, rank = int(random.integers(1, 5)), int(random.random() < 0.7)
        best, units, uses = (
            random.normal(size=n),
            _units(random, n),
            random.normal(size=(resources, n)),
        )
        active = random.integers(n) if rank else n
        force, limits = _limits(random, best, units, active, rank and random.random() < 0.2)
        if conflict:  # Three units of each variable's reach cannot make up for what is asked.
            limits["constraints"] += [LinearConstraint(np.diag(1 / units), best - 3, best + 3)]
            limits["bounds"] = None
        root, exact = random.normal(size=(2 * rank * n, n)), random.random() < 0.6
        costs.append(_quadratic(root, -force - prices @ uses, best, units, weight, exact, **limits))
        usage.append(amounts[:, None] * uses / units)
        plans.append(units * best)
    total = sum(uses @ plan for uses, plan in zip(usage, plans, strict=True))
    room = amounts * random.choice([0, 1, np.inf], (2, resources))
    lower, upper = total - np.where(side < 0, 0, room[0]), total + np.where(side > 0, 0, room[1])
    if conflict:
        lower[0] = upper[0] = total[0] + 200 * amounts[0]
    run = partial(peeropt.allocate, costs, usage, lower, upper)
    return Draw(f"{resources} resources", run, None if conflict else _distance(np.hstack(plans)))


FAMILIES = {
    "linear": partial(_program, rank=0),
    "quadratic": partial(_program, rank=1),
    "curved": partial(_program, rank=1, curved=True),
    "conflict": partial(_program, rank=1, conflict=True),
    "own": _own,
    "own-linear": partial(_own, rank=0),
    "own-curved": partial(_own, curved=True),
    "prox": _prox,
    "quantile": partial(_regression, kind="quantile"),
    "hinge": partial(_regression, kind="hinge"),
    "dispatch": _dispatch,
    "allocation": _allocation,
    "shortage": partial(_allocation, conflict=True),
}


def trial(seed, family=None, **keywords):
    """ "true", "false" or "undecided", and a line that describes the run."""
    family = family or list(FAMILIES)[seed % len(FAMILIES)]
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        draw = FAMILIES[family](np.random.default_rng(seed), Path(folder))
        try:
            result = draw.run(**keywords)
        except peeropt.InputError as error:  # No draw is bad input.
            return "false", f"seed {seed} ({family}, {draw.title}): refused. {error}"
    error = draw.error(result) if draw.error else np.inf
    denies = "no common point" in result.message or "cannot meet" in result.message
    outcome = "undecided"
    if result.success or denies or "no finite optimum" in result.message:
        is_true = error <= ACCEPTED if result.success else denies and not draw.error
        outcome = "true" if is_true else "false"
    updates, method = result.agents[0]["updates"], result.details.get("solved_by")
    facts = f"error {error:.1e} after {updates} updates by {method}"
    return outcome, f"seed {seed} ({family}, {draw.title}): {facts}. {result.message}"


def main(arguments):
    method = arguments.pop() if arguments[-1] in ("nrc", "newton") else "auto"
    family = arguments.pop() if not arguments[-1].isdigit() else None
    first, end = int(arguments[0]), int(arguments[-1]) + (len(arguments) == 1)
    counts = Counter()
    for seed in range(first, end):
        outcome, line = trial(seed, family, method=method)
        counts[outcome] += 1
        if outcome != "true" or len(arguments) == 1:
            print(f"{outcome}: {line}", flush=True)
    print(dict(counts))
    return int(counts["false"] > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
