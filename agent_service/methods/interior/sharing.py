"""Which of an agent's numbers other agents hold too."""

import numpy as np

from agent_service.methods.interior.rows import Sources
from agent_service.numerics.arrays import Indices, Vector
from agent_service.problems.program import PRIVATE, Program


def keys_of(program: Program) -> Indices:
    """Of all that others may hold too, rising."""
    keys = np.concatenate((program.keys, Sources.of(program).sides()[3]))
    return np.sort(keys[keys != PRIVATE])


class Sharing:
    """`shared` and `private` are places in x. `keys` are those of this agent's front, and
    `key_holders` how many agents hold each. `holders` is the same for each variable."""

    def __init__(self, program: Program, counts: Vector, agents: int) -> None:
        """`counts` has the holders of each of `keys_of(program)`."""
        self.sources, self.agents, offered = Sources.of(program), agents, keys_of(program)
        self.is_priced = any(limit.keys is not None for limit in program.limits)
        self.holders = np.ones(len(program.start))
        keyed = np.flatnonzero(program.keys != PRIVATE)
        self.holders[keyed] = counts[np.searchsorted(offered, program.keys[keyed])]
        self.private, shared = np.flatnonzero(self.holders == 1), np.flatnonzero(self.holders > 1)
        self.shared = shared[np.argsort(program.keys[shared])]
        self.variable_keys = program.keys[self.shared]
        self.resource_holders = counts
        self.keys = offered if self.is_priced else self.variable_keys
        self.key_holders = counts if self.is_priced else self.holders[self.shared]
