"""A grid in MATPOWER's tables and units, and the names of their columns."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from agent_service.numerics.arrays import Indices, Matrix, Vector

Mask = NDArray[np.bool_]

BUS_COLUMNS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_COLUMNS = (
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX"
)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX = range(10, 16)
BRANCH_COLUMNS = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX = 11, 12
MODEL, NCOST, COST = 0, 3, 4

LOAD_BUS, REFERENCE, ISOLATED = 1, 3, 4  # Of BUS_TYPE.
PIECEWISE, POLYNOMIAL = 1, 2  # Of MODEL.


@dataclass(frozen=True)
class Case:
    """`cost` has a row for each generator, and then another for each if reactive power is paid."""

    base_mva: float
    bus: Matrix
    gen: Matrix
    branch: Matrix
    cost: Matrix

    def places(self, numbers: Vector) -> Indices:
        """The rows of `bus` that have these bus numbers."""
        order = np.argsort(self.bus[:, BUS_I])
        return order[np.searchsorted(self.bus[:, BUS_I], numbers, sorter=order)]

    def ends(self) -> Indices:
        """Each branch's from bus and to bus, as rows of `bus`. The shape is (2, branches)."""
        return self.places(self.branch[:, [F_BUS, T_BUS]].T)

    def in_service(self) -> tuple[Mask, Mask, Mask]:
        """Which buses, generators and branches take part."""
        buses = self.bus[:, BUS_TYPE] != ISOLATED
        generators = (self.gen[:, GEN_STATUS] > 0) & buses[self.places(self.gen[:, GEN_BUS])]
        return buses, generators, (self.branch[:, BR_STATUS] != 0) & buses[self.ends()].all(axis=0)

    def sources(self) -> Indices:
        """The rows of `bus` at which a generator in service can give real power."""
        return self.places(self.gen[self.in_service()[1] & (self.gen[:, PMAX] > 0), GEN_BUS])

    def graph(self) -> nx.MultiGraph:
        """The buses and branches in service. A node is a row of `bus`."""
        buses, _, branches = self.in_service()
        graph = nx.MultiGraph()
        graph.add_nodes_from(np.flatnonzero(buses).tolist())
        graph.add_edges_from(self.ends().T[branches].tolist())
        return graph

    def only(self, buses: Mask, generators: Mask, branches: Mask) -> "Case":
        """A copy with just these rows."""
        costs = np.resize(generators, len(self.cost))
        tables = self.bus[buses], self.gen[generators], self.branch[branches], self.cost[costs]
        return Case(self.base_mva, *tables)


def taps(branch: Matrix) -> Vector:
    """The turns ratios. A line's is written as 0."""
    return np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP])


def ratings(branch: Matrix) -> Vector:
    """In MVA. A rating of 0 is none."""
    return np.where(branch[:, RATE_A] == 0, np.inf, branch[:, RATE_A])


def angle_limits(branch: Matrix) -> tuple[Vector, Vector]:
    """On the from bus's angle less the to bus's, in radians. A full turn is no limit, nor is 0
    on both sides."""
    low, high = branch[:, ANGMIN], branch[:, ANGMAX]
    unset = (low == 0) & (high == 0)
    return (
        np.where(unset | (low <= -360), -np.inf, np.radians(low)),
        np.where(unset | (high >= 360), np.inf, np.radians(high)),
    )


def is_load(gen: Matrix) -> Mask:
    """Which generators stand for dispatchable loads."""
    return (gen[:, PMIN] < 0) & (gen[:, PMAX] == 0)
