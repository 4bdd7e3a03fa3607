"""The kinds of problem, each imported only when a run needs it."""

from importlib import import_module
from typing import Any

from agent_service.errors import InputError, suggestion
from agent_service.problems.base import Problem
from agent_service.settings import parse

KINDS = {
    "least_squares": "regression:Regression",
    "logistic": "regression:Regression",
    "robust": "regression:Regression",
    "poisson": "regression:Regression",
    "quantile": "regression:Regression",
    "hinge": "regression:Regression",
    "dispatch": "resources:Dispatch",
    "allocation": "resources:Allocation",
    "power_flow": "power_flow:PowerFlow",
    "localization": "localization:Localization",
    "tracking": "tracking:Tracking",
    "cartography": "cartography:Cartography",
    "flow_control": "flow_control:FlowControl",
    "sparse_ml": "sparse_ml:SparseMl",
    "quadratic": "quadratic:Quadratic",
    "exponential": "exponential:Exponential",
    "ofdma": "ofdma:Ofdma",
    "custom": "custom:Custom",
}


def parse_problem(section: dict[str, Any]) -> Problem:
    """Validate a `[problem]` section that holds no path. Raises InputError."""
    kind = section.get("kind")
    if kind is None:
        raise InputError(f"problem.kind is missing. {suggestion('', KINDS)}")
    if str(kind).lower() in ("cox", "coxph", "survival"):
        raise InputError(
            "problem.kind: Cox models are not supported. For event rates, fit 'poisson' with "
            'a formula such as "died ~ arm + offset(log(days))".'
        )
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"problem.kind: unknown kind {kind!r}. {suggestion(str(kind), KINDS)}")
    module, name = KINDS[kind].split(":")
    return parse(getattr(import_module(f"{__name__}.{module}"), name), section, "problem")
