"""Push-sum: an agent holds a weight for each block, and that weight times its estimates.

Shares move between neighbors and none is made or lost, so for every block

    sum of the agents' holdings + shares in flight = (sum of their signals, number of holders),

and each estimate, holding / weight, tends to the mean signal. A mixed iterate rides along as
weight * x. It is overwritten by updates, so it is not conserved, but it stays feasible.
"""

import numpy as np

from agent_service.errors import MessageError
from agent_service.numerics.arrays import Indices, Vector, kernel

_LARGEST_PART = 0.5  # Of a holding, in one share.
_HEAVIEST = 1e6  # No true share weighs more than the network has agents.


@kernel
def _take(held: Vector, places: Indices, owners: Indices, wanted: Vector, share: Vector) -> None:
    first_weight = len(places) - len(wanted)
    for k in range(len(places)):
        weight = held[places[first_weight + owners[k]]]
        share[k] = min(wanted[owners[k]] / weight, _LARGEST_PART) * held[places[k]]
        held[places[k]] -= share[k]


@kernel
def _add(held: Vector, places: Indices, share: Vector) -> None:
    for k in range(len(places)):
        held[places[k]] += share[k]


@kernel
def _estimate(held: Vector, blocks: Indices, values: Vector) -> float:
    lightest = np.inf
    for k in range(len(values)):
        weight = held[len(values) + blocks[k]]
        values[k], lightest = held[k] / weight, min(lightest, weight)
    return lightest


@kernel
def _deposit(held: Vector, blocks: Indices, summed: int, after: Vector, before: Vector) -> None:
    for k in range(summed):
        held[k] += after[k] - before[k]
    for k in range(summed, len(after)):
        held[k] = held[len(after) + blocks[k]] * after[k]


class Holding:
    """`numbers` is the weighted values, then a weight for each block; a share has the same form.

    `blocks` gives each value's block. A link's `places` say where in `numbers` the entries of its
    shares belong, and its `owners` which of the share's weights goes with each.
    """

    def __init__(self, values: Vector, blocks: Indices) -> None:
        self._blocks = blocks
        self.numbers = np.concatenate((values, np.ones(blocks.max() + 1)))

    def take(self, places: Indices, owners: Indices, wanted: Vector) -> Vector:
        """Remove a share of the `wanted` weights, but never more than half of what is held."""
        share = np.empty(len(places))
        _take(self.numbers, places, owners, wanted, share)
        return share

    def add(self, places: Indices, share: Vector) -> None:
        _add(self.numbers, places, share)

    def estimate(self) -> tuple[Vector, float]:
        """The values, and the smallest weight behind them."""
        values = np.empty(len(self._blocks))
        return values, _estimate(self.numbers, self._blocks, values)

    def deposit(self, summed: int, after: Vector, before: Vector) -> None:
        """Add the change of the first `summed` values, the signal, and overwrite the rest."""
        _deposit(self.numbers, self._blocks, summed, after, before)


def check_weights(weights: Vector) -> None:
    """Raises MessageError."""
    if not all(0 < weight < _HEAVIEST for weight in weights.tolist()):
        raise MessageError("a share's weight is out of range")
