"""What the root tells every agent in a wave. Each is answered by a new front."""

from typing import NamedTuple


class Scale(NamedTuple):
    """The values are the logarithms of usual sizes. Take them as units, and start."""

    warmth: float = 1.0  # The first mu, in the cost's unit. A small one starts near x as it is.


class Start(NamedTuple):
    """Begin again with new slacks and multipliers, and with the lengths and the cost's unit
    multiplied by `stretch` and `worth`."""

    stretch: float = 1.0
    worth: float = 1.0
    elastic: float = False  # The problem is now to break the limits least, at any cost.
    back: float = False  # From the kept point.
    shake: float = 0.0  # After a random move, which this number seeds.


class Step(NamedTuple):
    """Move toward the values, by your own length. No agent waits for another's."""

    mu: float
    softness: float  # Multiplies the compliance of equalities.
    keep: float  # The point that you leave is the best so far.


class Aim(NamedTuple):
    """Say how far you could move toward the values."""

    mu: float
    softness: float
    keep: float


class Try(NamedTuple):
    """Move by these shares of the primal and the dual step, from where you last aimed."""

    primal: float
    dual: float


class Tighten(NamedTuple):
    """Update the multipliers of terms that are known by their prox, and go on with this penalty."""

    penalty: float


Order = Scale | Start | Step | Aim | Try | Tighten
ORDERS: tuple[type[Order], ...] = Scale, Start, Step, Aim, Try, Tighten
