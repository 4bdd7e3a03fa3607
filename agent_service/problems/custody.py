"""The data of an agent that was started by itself, which the scenario's author may not see.

Such an agent reads its file only in `Custody.site`. Whatever goes wrong there is written to the
site's log in full, and others are told only the wording of a `PublicError`. So an error whose
author gave no thought to it reveals nothing.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from agent_service.data.tables import TableSettings
from agent_service.data.tables.header import own_names, states_layout
from agent_service.errors import InputError, PublicError, listing
from agent_service.problems.base import Problem, Seat, Site, Source
from agent_service.problems.policy import Policy, RuleError
from agent_service.settings import Json


class Governed(ABC):
    """A kind of problem that, given a `Custody` to open, follows its policy."""

    @abstractmethod
    def for_file(self, file: str, site: str) -> TableSettings:
        """The settings with which that site reads its file."""


@dataclass(frozen=True)
class Custody(Source):
    """`record(event, level, **fields)` writes to the site's log."""

    policy: Policy = field(default_factory=Policy)
    record: Callable[..., None] = lambda *event, **fields: None

    def site(self, problem: Problem, seat: Seat) -> Site:
        """Raises InputError, with no cell in it. Where a rule refuses, the site says so later."""
        about: Json = {
            "agent": seat.id,
            "problem": problem.model_dump(mode="json", exclude_unset=True),
        }
        try:
            self._admit(problem, seat)
            site = super().site(problem, seat)
        except InputError as error:
            if self.path is None and self.cost is None and not isinstance(error, RuleError):
                raise  # There is no data to give away.
            self.record("model refused", logging.WARNING, **about, error=str(error))
            told = self._told(error, seat)
            if isinstance(error, RuleError):
                return _Refusing(told)
            raise InputError(told) from None
        self.record("model", logging.INFO, **about, report=site.report())
        return site

    def _admit(self, problem: Problem, seat: Seat) -> None:
        if not isinstance(problem, Governed) and (rules := self.policy.rules_on_models()):
            raise RuleError(
                f"site {seat.id} refuses the kind {problem.kind!r}: its policy sets "
                f"{listing(rules)}, which only a regression can follow."
            )
        if self.path and isinstance(problem, TableSettings):
            own = (
                problem.for_file(self.path.name, seat.id)
                if isinstance(problem, Governed)
                else problem
            )
            if states_layout(own):
                own_names(self.path, own)

    def _told(self, error: InputError, seat: Seat) -> str:
        path = self.path or Path(f"the data of agent {seat.id}")
        if isinstance(error, PublicError):
            more = "" if error.public == str(error) else " The site's log has the details."
            text = f"{error.public.removesuffix('.')}.{more}" if more else error.public
        else:
            text = f"{path} cannot be used under this scenario. The site's log says why."
        # A folder's name is the site's own affair, and a file's name need not be UTF-8.
        whole, name = (
            one.encode(errors="backslashreplace").decode() for one in (str(path), path.name)
        )
        return text.replace(str(path), name).replace(whole, name)


class _Refusing(Site):
    """It sends nothing but its reason, which reaches every member as the network's verdict."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def _refuse(self, *unused: Any, **more: Any) -> NoReturn:
        raise InputError(self._reason)

    summary = merge = agree = model = _refuse
