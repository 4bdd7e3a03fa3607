"""The tag of the coordinator's run, which it works out from those that the agents bring."""

import secrets
from collections.abc import Sequence

from agent_service.service.lineage import descended


class Succession:
    """A coordinator keeps nothing on disk. So it cannot know at its start whether its scenario is
    under way already, nor which runs it replaces. `lineage` is what it has learnt so far."""

    def __init__(self, tag: str = "") -> None:
        self.lineage = [tag or _new_tag()]
        self._is_given_out = False

    def give_out(self) -> list[str]:
        self._is_given_out = True
        return self.lineage

    def hear(self, theirs: Sequence[str], has_this_scenario: bool) -> bool:
        """Take in an agent's lineage. True if the current run is now another."""
        *past, tag = self.lineage
        current = tag
        if has_this_scenario and theirs[-1] not in past:
            current = theirs[-1]  # It is under way already.
        elif tag in theirs[:-1]:
            current = _new_tag()  # The scenario has been changed, and is now changed back.
        self.lineage = descended(current, [*past, *[tag] * self._is_given_out, *theirs])
        return current != tag


def _new_tag() -> str:
    return secrets.token_hex(4)
