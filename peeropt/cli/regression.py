"""A regression's result, for people."""

from collections.abc import Iterator, Sequence

from agent_service.errors import listing, printable
from agent_service.settings import Json
from peeropt.cli.tables import print_some
from peeropt.results.result import Result

_RATIOS = {"odds_ratios": "odds ratio", "rate_ratios": "rate ratio"}
_WEIGHTS = {
    "frequencies": "Weights count as frequencies: a weight of 2 is the row twice.",
    "precisions": "Weights count as precisions: a weight of 2 is half the variance.",
}


def print_regression(result: Result) -> None:
    details = result.details
    columns: dict[str, Sequence[object]] = {}
    if "standard_errors" in details:
        lows, highs = zip(*details["confidence_intervals"], strict=True)
        columns = {"std. error": details["standard_errors"], "95% from": lows, "to": highs}
        columns["p"] = details["p_values"]
    columns |= {heading: details[key] for key, heading in _RATIOS.items() if key in details}
    cells = [
        [None if value is None else f"{value:.{3 if heading == 'p' else 5}g}" for value in column]
        for heading, column in columns.items()
    ]
    rows = zip(result.names, result.solution.tolist(), *cells, strict=True)
    print_some(["variable", "value", *columns], list(rows))
    print("", *map(printable, _remarks(details)), sep="\n")


def describe_classes(target: str, classes: Json) -> str:
    against = f", against {listing(classes['negative'])}" if classes["negative"] else ""
    return f"The positive class of {target!r} is {listing(classes['positive'])}{against}."


def _remarks(details: Json) -> Iterator[str]:
    """What was fitted, which the coefficients alone do not show."""
    coding = details["coding"]
    if "formula" in coding:
        yield f"The model is {coding['formula']}"
    elif not (details.get("classes") or "quantile" in details):
        yield f"The outcome is {coding['target']!r}."
    if "subset" in coding:
        yield f"The fit is to the rows where {coding['subset']}."
    if classes := details.get("classes"):
        yield describe_classes(coding["target"], classes)
    if "quantile" in details:
        yield f"The fit is of the {details['quantile']:g} quantile of {coding['target']!r}."
    if references := [
        f"{column['name']}[{column['levels'][0]}]"
        for column in coding["columns"]
        if "levels" in column and column.get("reference", True)
    ]:
        yield f"Reference levels: {listing(references)}."
    if penalty := details.get("penalty"):
        terms = listing(f"{key} = {value:g}" for key, value in penalty.items())
        yield f"The penalty {terms} shrinks the coefficients, and leaves no standard errors."
    if details.get("covariance_type") == "robust":
        yield "Standard errors are robust (HC0)."
    elif "standard_errors" in details and "weights" in details:
        yield f'{_WEIGHTS[details["weights"]]} For survey weights, set covariance = "robust".'
    names = {"deviance": "deviance", "aic": "AIC"}
    totals = [f"{name} {details[key]:.7g}" for key, name in names.items() if key in details]
    yield ", ".join([f"{details['rows']} rows", *totals]) + "."
