"""A result, for people."""

from statistics import fmean

from agent_service.errors import listing
from agent_service.settings import Json
from peeropt.cli.allocation import print_allocation
from peeropt.cli.dispatch import print_dispatch
from peeropt.cli.positions import print_positions, print_tracked
from peeropt.cli.power_flow import print_power_flow
from peeropt.cli.regression import print_regression
from peeropt.cli.tables import as_cell, print_some, print_warnings
from peeropt.results.result import Result

# For the kinds whose answer is more than a list.
_PRINTERS = {
    "localization": print_positions,
    "tracking": print_tracked,
    "ofdma": print_allocation,
    **dict.fromkeys(("least_squares", "logistic", "poisson", "robust"), print_regression),
    **dict.fromkeys(("quantile", "hinge"), print_regression),
    "dispatch": print_dispatch,
    "power_flow": print_power_flow,
}
_EXCLUDED = {"subset": "are outside the subset", "one_class": "all have the same outcome"}


def print_answer(result: Result) -> None:
    print(result.message)
    print_warnings(result.warnings)
    if len(result.solution):
        print()
        if not result.success:
            print("This is where the agents were, not an answer:")
        _PRINTERS.get(result.details.get("kind", ""), _print_solution)(result)
    print()
    for agent in result.agents:
        if agent.get("rows_left_out"):
            print(as_cell(_left_out(agent)))
    facts = [] if result.objective is None else [f"objective {result.objective:.10g}"]
    if "violation" in result.details:
        facts.append(f"constraints violated by {result.details['violation']:.1g}")
    messages = fmean(agent["messages_sent"] for agent in result.agents)
    facts += [f"{len(result.members)} agents", f"{result.seconds:.3g} s"]
    print(", ".join([*facts, f"{messages:.0f} messages per agent"]))


def _left_out(agent: Json) -> str:
    site = f"{agent['file']} (site {agent['id']})" if "file" in agent else f"Agent {agent['id']}"
    causes = [f"{name!r} is missing in {count}" for name, count in agent.get("missing", {}).items()]
    causes += [f"{name!r} gives a weight of 0 in {n}" for name, n in agent.get("zero", {}).items()]
    causes += [f"{n} {_EXCLUDED[cause]}" for cause, n in agent.get("excluded", {}).items()]
    why = f": {listing(causes, 5)}" if causes else " for missing values"
    return f"{site}: {agent['rows']} rows used, {agent['rows_left_out']} left out{why}."


def _print_solution(result: Result) -> None:
    print_some(
        ["variable", "value"], list(zip(result.names, result.solution.tolist(), strict=True))
    )
