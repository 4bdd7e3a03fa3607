"""Which agents share a container: neighbors, so that few links cross between containers."""

import heapq
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

Neighbors = Mapping[str, Sequence[str]]


def pack(agents: Sequence[str], neighbors: Neighbors, size: int) -> list[list[str]]:
    """Groups of `size`, but for the last. They follow the order of `agents` if that is no worse."""
    in_order = [list(agents[at : at + size]) for at in range(0, len(agents), size)]
    if size == 1:
        return in_order
    choices = (in_order, _grown(agents, neighbors, size))
    return min(choices, key=lambda groups: crossings(groups, neighbors).total())


def crossings(groups: Iterable[Collection[str]], neighbors: Neighbors) -> Counter[tuple[int, int]]:
    """How many links join each pair of groups."""
    home = {agent: k for k, group in enumerate(groups) for agent in group}
    pairs = ((home[i], home[j]) for i in home for j in neighbors[i] if j in home)
    return Counter((here, there) for here, there in pairs if here < there)


def _grown(agents: Sequence[str], neighbors: Neighbors, size: int) -> list[list[str]]:
    """Greedy graph growing. A group begins at the edge of what is left, and takes next the agent
    with the most links into it."""
    places = {agent: k for k, agent in enumerate(agents)}
    # The agents that are left, each with its number of links to the others.
    left = {agent: sum(other in places for other in neighbors[agent]) for agent in agents}
    groups, turn = [], itertools.count()
    while left:
        group: list[str] = []
        inward: Counter[str] = Counter()
        offers: list[tuple[int, int, str]] = []
        while left and len(group) < size:
            agent = heapq.heappop(offers)[-1] if offers else min(left, key=left.__getitem__)
            if left.pop(agent, None) is None:
                continue  # An earlier, better offer of it has been taken.
            group.append(agent)
            for other in filter(left.__contains__, neighbors[agent]):
                left[other] -= 1
                inward[other] += 1
                heapq.heappush(offers, (-inward[other], next(turn), other))
        groups.append(sorted(group, key=places.__getitem__))
    return groups
