"""A site's own rules on what may be fitted to its data. They come from its command line."""

from pathlib import Path

from pydantic import Field, StrictBool, StrictInt

from agent_service.data.toml import read_toml
from agent_service.errors import InputError, PublicError
from agent_service.settings import Settings, parse

_USUAL_NAMED_ROWS = 3  # A level with fewer rows may stand for a person.


class Policy(Settings):
    """The file of `peeropt agent --policy`. A rule that is left out refuses nothing."""

    min_rows: StrictInt = Field(0, ge=0, description="The fewest rows that a model may use.")
    min_level_rows: StrictInt = Field(
        0, ge=0, description="The fewest rows in any group that a model tells apart."
    )
    max_coefficient_share: float | None = Field(
        None, gt=0, strict=True, description="The most coefficients for each row that is used."
    )
    min_sites: StrictInt = Field(0, ge=0, description="The fewest sites with rows in a fit.")
    columns: list[str | StrictInt] | None = Field(None, description="Those that may be used.")
    accept_rows: StrictBool = Field(True, description="Whether rows may be replaced over HTTP.")

    @property
    def named_rows(self) -> int:
        """How many rows a level needs for its name to leave the site."""
        stated = "min_level_rows" in self.model_fields_set
        return self.min_level_rows if stated else _USUAL_NAMED_ROWS

    def rules_on_models(self) -> list[str]:
        """The rules in force that only some kinds of problem can follow."""
        return list(self.model_dump(exclude_defaults=True, exclude={"accept_rows"}))


class RuleError(PublicError):
    """A site's data is sound, but a rule forbids this use of it. The message names the rule."""


def read_policy(path: Path | None) -> Policy:
    """The policy in a TOML file; with no file, the one with no rules. Raises InputError."""
    if path is None:
        return Policy()
    if not (rules := read_toml(path)):  # A failed copy must not pass for a policy.
        raise InputError(f"{path} holds no rule. Write one, such as min_level_rows = 5.")
    try:
        return parse(Policy, rules, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
