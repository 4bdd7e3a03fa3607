"""A generated grid: areas on a lattice, each a ring of buses with chords and four generators.

Each area could supply itself. But fuel costs more in some than in others, and the tie lines are
too weak to even that out, so the prices differ.
"""

import math

import numpy as np

from agent_service.problems.power_flow import case as c

BUSES = 12  # In each area.
_CHORDS = ((0, 4), (2, 8), (5, 10))
_PLANTS = (0, 3, 6, 9)
_FUELS = (14.0, 38.0, 22.0, 46.0, 30.0)  # $/MWh, taken by the areas in turn.
_LINE_MVA, _TIE_MVA = 200.0, 50.0


def generate(areas: int, seed: int) -> c.Case:
    random, across = np.random.default_rng([seed, 1]), math.ceil(math.sqrt(areas))
    count = areas * BUSES
    bus = np.zeros((count, c.VMIN + 1))
    bus[:, c.BUS_I], bus[:, c.BUS_AREA] = np.arange(1, count + 1), np.arange(count) // BUSES
    bus[:, [c.BUS_TYPE, c.VM, c.BASE_KV, c.ZONE, c.VMAX, c.VMIN]] = 1, 1, 230, 1, 1.06, 0.94
    bus[0, c.BUS_TYPE] = c.REFERENCE
    bus[:, c.PD] = random.uniform(10, 40, count).round(1)
    bus[:, c.QD] = (0.3 * bus[:, c.PD]).round(1)

    plants = (BUSES * np.arange(areas)[:, None] + _PLANTS).ravel()
    gen = np.zeros((len(plants), c.QC2MAX + 1))
    gen[:, c.GEN_BUS], gen[:, c.PMAX] = plants + 1, random.uniform(130, 200, len(plants)).round()
    gen[:, [c.QMAX, c.QMIN, c.VG, c.MBASE, c.GEN_STATUS]] = 80, -60, 1, 100, 1
    cost = np.zeros((len(plants), c.COST + 3))
    cost[:, [c.MODEL, c.NCOST]] = c.POLYNOMIAL, 3
    cost[:, c.COST] = random.uniform(0.01, 0.04, len(plants)).round(3)
    fuel = np.resize(_FUELS, areas).repeat(len(_PLANTS))
    cost[:, c.COST + 1] = (fuel * random.uniform(0.85, 1.15, len(plants))).round(1)

    ring = [(at, (at + 1) % BUSES) for at in range(BUSES)]
    inner = (BUSES * np.arange(areas)[:, None, None] + np.array([*ring, *_CHORDS])).reshape(-1, 2)
    pairs = [(area, area + 1) for area in range(areas - 1) if (area + 1) % across]
    pairs += [(area, area + across) for area in range(areas - across)]
    ties = BUSES * np.array(pairs, int).reshape(-1, 2) + random.integers(
        BUSES, size=(len(pairs), 2)
    )
    is_tie = np.arange(len(inner) + len(ties)) >= len(inner)
    branch = np.zeros((len(is_tie), c.ANGMAX + 1))
    branch[:, [c.F_BUS, c.T_BUS]] = np.vstack([inner, ties]) + 1
    branch[:, c.BR_X] = (random.uniform(0.03, 0.07, len(is_tie)) * (1 + 2 * is_tie)).round(3)
    branch[:, c.BR_R], branch[:, c.BR_B] = branch[:, c.BR_X] / 8, branch[:, c.BR_X] / 2
    branch[:, c.RATE_A] = np.where(is_tie, _TIE_MVA, _LINE_MVA)
    branch[:, [c.BR_STATUS, c.ANGMIN, c.ANGMAX]] = 1, -30, 30
    return c.Case(100.0, bus, gen, branch, cost)
