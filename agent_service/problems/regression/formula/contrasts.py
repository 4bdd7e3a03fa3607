"""Which levels of each term get a coefficient, so that no column repeats what others span.

A term with the categorical factors a and b spans four orthogonal pieces: the constant, a's
contrasts, b's contrasts, and their products. It gets the pieces that no earlier term with the same
numeric factors has. A piece with a factor and the same piece without it join into one that has
all of that factor's levels. This gives the coding of statsmodels, and wherever the lower terms
are in the model also that of R.
"""

from collections.abc import Collection, Sequence
from itertools import combinations

# A product of factors, each given by its place and by whether all of its levels are used.
Block = list[tuple[int, bool]]


def blocks_of(
    terms: Sequence[Sequence[int]], categorical: Collection[int], intercept: bool
) -> list[Block]:
    """`terms` list their factors by place, and are in rising order of their length."""
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    blocks = []
    for term in terms:
        own = [factor for factor in term if factor in categorical]
        numeric = frozenset(term).difference(own)
        pieces = [
            dict.fromkeys(some, False)
            for size in range(len(own) + 1)
            for some in combinations(own, size)
            if numeric.union(some) not in spanned
        ]
        spanned.update(map(numeric.union, pieces))
        while _join_two(pieces):
            pass
        blocks += [
            [(factor, piece.get(factor, False)) for factor in term if factor in {*numeric, *piece}]
            for piece in pieces
        ]
    return blocks


def _join_two(pieces: list[dict[int, bool]]) -> bool:
    for (at, short), (_, long) in combinations(enumerate(pieces), 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            (factor,) = long.keys() - short.keys()
            long[factor] = True
            del pieces[at]
            return True
    return False
