"""How many agents hold each key. No agent is told beforehand who else has its variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agent_service.errors import MessageError
from agent_service.limits import MAX_KEYS
from agent_service.numerics.arrays import Indices, Vector


class Holders(NamedTuple):
    """`keys` rise, and each has a count."""

    keys: Indices
    counts: Vector

    @classmethod
    def total(cls, groups: list[Holders]) -> Holders:
        keys, places = np.unique(np.concatenate([one.keys for one in groups]), return_inverse=True)
        counts = np.concatenate([one.counts for one in groups])
        return cls(keys, np.bincount(places, counts, len(keys)).astype(float))

    def corrected(self, news: Holders) -> Holders:
        """With the counts of `news` for the keys that it has."""
        counts = self.counts.copy()
        _, own, theirs = np.intersect1d(self.keys, news.keys, True, return_indices=True)
        counts[own] = news.counts[theirs]
        return Holders(self.keys, counts)

    def news_for(self, group: Holders) -> Holders:
        """The counts here that differ from the group's."""
        counts = group.corrected(self).counts
        return Holders(group.keys[counts != group.counts], counts[counts != group.counts])

    def packed(self) -> Vector:
        """The first key, the length and the count of each run of keys with one count."""
        is_first = (np.diff(self.keys, prepend=-2) != 1) | (np.diff(self.counts, prepend=0) != 0)
        firsts = np.flatnonzero(is_first)
        lengths = np.diff(firsts, append=len(self.keys))
        return np.concatenate((self.keys[firsts], lengths, self.counts[firsts]))

    @classmethod
    def unpacked(cls, numbers: Vector) -> Holders:
        """Raises MessageError."""
        if len(numbers) % 3 or (numbers < 0).any() or (numbers >= 2**53).any():
            raise MessageError("holders come as runs of keys")
        firsts, lengths, counts = numbers.reshape(3, -1).astype(np.intp)
        if lengths.sum(dtype=float) > MAX_KEYS or (firsts[1:] < (firsts + lengths)[:-1]).any():
            raise MessageError(f"runs of keys must rise, and have at most {MAX_KEYS} keys")
        starts = np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)
        return cls(starts + np.arange(len(starts)), np.repeat(counts, lengths).astype(float))
