"""A scenario's data, opened and compared as its agents would at the start of a run."""

from dataclasses import dataclass, field
from functools import reduce

from agent_service.errors import InputError
from agent_service.problems.base import Model, Site
from agent_service.problems.regression.columns import Column
from agent_service.problems.regression.site import RegressionSite
from agent_service.settings import Json, shown_id
from peeropt.running.scenario import Scenario
from peeropt.running.setup import prepare


@dataclass
class Check:
    """`sites` describes each that could be read. With any `errors`, a run would be refused."""

    sites: list[Json] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    models: list[Model] = field(default_factory=list, repr=False)


def check(scenario: Scenario) -> Check:
    """Raises InputError for a fault in the scenario itself; those in the data are listed."""
    setup, found = prepare(scenario), Check()
    sites: list[Site] = []
    for agent, assignment in setup.assignments.items():
        try:
            sites.append(site := setup.problem.open(setup.sources[agent], assignment.seat()))
        except InputError as error:
            found.errors.append(str(error))
            continue
        found.sites.append({"id": shown_id(agent), **site.report()})
        if isinstance(site, RegressionSite):
            found.sites[-1] |= _profile(site, setup.problem.kind)
            found.warnings += site.warnings
    if not found.errors:
        try:
            summary = reduce(sites[0].merge, (site.summary() for site in sites))
            agreed = sites[0].agree(summary, len(sites), rescale=True)
            found.models = [site.model(agreed, len(sites)) for site in sites]
        except InputError as error:
            found.errors.append(str(error))
    found.warnings += [text for model in found.models for text in model.warnings]
    found.warnings = list(dict.fromkeys(found.warnings))
    found.errors = list(dict.fromkeys(found.errors))
    return found


def _profile(site: RegressionSite, kind: str) -> Json:
    """A regression site's events, labels and columns, over the rows that are used, unweighted."""
    rows, target = site.rows, site.rows.target
    profile: Json = {}
    if rows.trials is not None:
        target = Column(target.name, target.values * rows.trials)
        profile["trials"] = float(rows.trials.sum())
    if kind in ("logistic", "hinge", "poisson"):
        profile["events"] = round(float(target.values.sum()), 6)
    if rows.classes.positive or rows.classes.negative:
        profile["classes"] = {"positive": rows.classes.positive, "negative": rows.classes.negative}
    total = max(len(rows) + rows.left_out - rows.excluded.get("subset", 0), 1)
    columns = [target, *rows.features, *rows.sources, *([rows.offset] if rows.offset else [])]
    described = [
        {"name": one.name, "missing_share": rows.missing.get(one.name, 0) / total} | _describe(one)
        for one in columns
    ]
    return profile | {"columns": described}


def _describe(column: Column) -> Json:
    if column.levels is not None:
        return {"levels": dict(sorted(column.counts().items()))}
    values = column.present()
    if len(values) < 2:
        return {"mean": float(values[0])} if len(values) else {}
    return {"mean": float(values.mean()), "deviation": float(values.std(ddof=1))}
