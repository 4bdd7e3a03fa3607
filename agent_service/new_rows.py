"""New rows for a running agent, sent as the bytes of a table: read, and checked before use."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from agent_service.data.tables import TableSettings
from agent_service.errors import InputError
from agent_service.problems.base import Problem, Seat, Site, Source
from agent_service.settings import Json

_NAME = "the posted table"


def open_rows(problem: Problem, source: Source, seat: Seat, table: bytes) -> Site:
    """The site that a file of this agent's own would give, if it held `table`.

    Raises InputError. Kinds that hand their file to a user's code are refused: that code may
    trust it in ways that suit no bytes from the network.
    """
    if not isinstance(problem, TableSettings):
        raise InputError(f"a {problem.kind} problem reads no table, so it takes no rows")
    # Settings for one file go by its name, so the rows take the name of the file they replace.
    name = source.path.name if source.path and not source.pooled else _NAME
    try:
        with TemporaryDirectory(prefix="peeropt-") as folder:
            path = Path(folder, name)
            path.write_bytes(table)
            site = replace(source, path=path, pooled=False).site(problem, seat)
            site.summary()  # This is where a site's policy refuses.
            return site
    except InputError as error:
        raise InputError(str(error).replace(str(path), _NAME)) from None
    except OSError as error:
        raise InputError(f"the rows need a temporary file: {error.strerror}") from None


def as_posted(state: Json) -> Json:
    """The state of an agent whose rows came over HTTP, saying so. A brief one stays as it is."""
    if not (state["report"] or state["names"]):
        return state
    warning = f"The rows of agent {state['id']} came over HTTP, and are not those of its own file."
    report = state["report"] | {"posted": True}
    return state | {"report": report, "warnings": [*state["warnings"], warning]}


@np.errstate(all="ignore")
def check_fit(old: Site, new: Site, rescale: bool) -> None:
    """Raises InputError if `new` could not be in one network with `old`, which stands for the
    other sites: as with another column, or a third label. That would stop the run for all."""
    posted = new.summary()
    if "site" in posted:  # Both have one name, and a message must tell them apart.
        posted = posted | {"site": f"{posted['site']} as posted"}
    both = new.merge(old.summary(), posted)
    if _suffices(old, old.merge(old.summary(), old.summary()), rescale):
        new.model(new.agree(both, 2, rescale), 2)


def _suffices(site: Site, summary: Json, rescale: bool) -> bool:
    """Whether so few rows make a problem at all. One sensor alone cannot place a target."""
    try:
        site.model(site.agree(summary, 2, rescale), 2)
    except InputError:
        return False
    return True
