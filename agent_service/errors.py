"""The errors that are someone else's to fix, and the words for them."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A user's file, setting or argument cannot be used. The message names the cause."""


class PublicError(InputError):
    """An InputError whose wording `public` quotes no cell, and so may leave the site that holds the
    data, as that of no other may. Where one is given, the message is the fuller `detail`."""

    def __init__(self, public: str, detail: str = "") -> None:
        super().__init__(detail or public)
        self.public = public


class MessageError(ValueError):
    """A message from the network was refused, and changed nothing."""


class StrangerError(MessageError):
    """A well-formed message came from another run, or from an agent that is no neighbor."""


class BusyError(Exception):
    """A request cannot be met yet, and may be made again. The message says what it waits for."""


class NotFiniteError(ArithmeticError):
    """A cost or an iterate overflowed, or is not a number."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A closing sentence for an error about `word`: the nearest known name, or the choices."""
    names = list(known)
    if close := get_close_matches(word, names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {listing(names, 40)}."


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short after `most` if that hides more than one."""
    words = [printable(str(name)) for name in names]
    if len(words) <= most + 1:
        return ", ".join(words)
    return f"{', '.join(words[:most])} and {len(words) - most} more"


def printable(text: str) -> str:
    """`text` with its control characters escaped: a name from a file must not steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def named(agents: Collection[object], most: int = 8) -> str:
    """The words `agent 3`, or `agents 3, 4`."""
    return f"{'agent' if len(agents) == 1 else 'agents'} {listing(agents, most)}"
