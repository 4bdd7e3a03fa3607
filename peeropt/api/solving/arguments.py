"""The arguments of `solve`, turned into a scenario's sections and each agent's private code."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import networkx as nx
import numpy as np

from agent_service.errors import InputError, listing
from agent_service.limits import MAX_ID_LENGTH
from agent_service.problems.custom.cost import Cost, floats
from agent_service.settings import Json, shown_id
from peeropt.results.result import Result


def start_from(x0: Any) -> list[float]:
    start = floats(x0, "x0")
    if not start.size or start.size != max(start.shape, default=1):
        raise InputError(f"x0 must be a vector with at least one entry, not of shape {start.shape}")
    if not np.isfinite(start).all():
        raise InputError(f"x0 must be finite, not {x0!r:.60}")
    return start.ravel().tolist()


def plain(value: Any) -> Any:
    """With NumPy's numbers and arrays as Python's."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


@dataclass
class Agents:
    """`ids` gives, for each of the user's labels, the text that the agents know it by."""

    ids: dict[Hashable, str]
    costs: dict[str, Cost]
    network: Json

    def relabel(self, result: Result, stacklevel: int) -> Result:
        """Give the agents their labels back, and pass on their warnings."""
        labels: dict[Any, Any] = {shown_id(text): one for one, text in self.ids.items()}
        result.members = [labels[agent] for agent in result.members]
        result.missing = [labels[agent] for agent in result.missing]
        if "multipliers" in result.details:
            result.details["multipliers"] = {
                labels[shown_id(agent)]: {
                    "bounds": np.array(own["bounds"], float),
                    "constraints": [np.array(one, float) for one in own["constraints"]],
                }
                for agent, own in result.details["multipliers"].items()
            }
        if groups := result.details.get("groups"):
            result.details["groups"] = [[labels[agent] for agent in group] for group in groups]
        for row in result.agents:
            row["id"] = labels[row["id"]]
            if "warning" in row:
                warnings.warn(row["warning"], RuntimeWarning, stacklevel=stacklevel)
        return result

    def faults(self, given: Any) -> list[Json]:
        return [self._fault(one) for one in (given if isinstance(given, list | tuple) else [given])]

    def _fault(self, given: Any) -> Json:
        """A fault that names agents by their labels, as one that names them by their ids."""
        if not isinstance(given, Mapping):
            raise InputError(
                f'a fault is a dict such as {{"kind": "loss", "probability": 0.3}}, not {given!r}'
            )
        fault = {key: plain(value) for key, value in given.items()}
        for key in ("agents", "to"):
            if given.get(key) is not None:
                fault[key] = self._group(given[key])
        if isinstance(given.get("groups"), Iterable):
            fault["groups"] = [self._group(group) for group in given["groups"]]
        return fault

    def _group(self, given: Any) -> list[str]:
        alone = isinstance(given, str) or not isinstance(given, Iterable) or self._has(given)
        labels = [given] if alone else list(given)
        if strangers := [repr(label) for label in labels if not self._has(label)]:
            raise InputError(
                f"faults: there is no agent {listing(strangers)}. "
                f"The agents are {listing(map(repr, self.ids))}."
            )
        return [self.ids[label] for label in labels]

    def _has(self, label: Any) -> bool:
        return isinstance(label, Hashable) and label in self.ids


def agents_from(costs: Any, graph: Any) -> Agents:
    """Raises InputError."""
    if isinstance(costs, str) or not isinstance(costs, Iterable):
        raise InputError("costs is a list with one peeropt.Cost for each agent, or a dict by node")
    costs = costs if isinstance(costs, Mapping) else list(costs)
    if not costs:
        raise InputError("costs is empty: give one peeropt.Cost for each agent")
    if graph is None or isinstance(graph, str):
        by_label = dict(costs if isinstance(costs, Mapping) else enumerate(costs))
    elif isinstance(graph, nx.Graph):
        by_label = _by_node(costs, list(graph))
    else:
        raise InputError(
            f'graph is a networkx graph or a topology such as "ring", not {graph!r:.60}'
        )
    for label, cost in by_label.items():
        if not isinstance(cost, Cost):
            raise InputError(f"agent {label}'s cost must be a peeropt.Cost, not {cost!r:.60}")
    ids = dict(zip(by_label, _ids(list(by_label)), strict=True))
    network: Json = {"agents": list(ids.values())}
    if isinstance(graph, nx.Graph):
        network["edges"] = [(ids[i], ids[j]) for i, j in graph.edges()]
        network["directed"] = graph.is_directed()
    elif graph is not None:
        network["topology"] = graph
    return Agents(ids, {ids[label]: cost for label, cost in by_label.items()}, network)


def _by_node(costs: Any, nodes: list[Any]) -> dict[Any, Any]:
    # A graph built from edges lists its numbers as they first came, which nobody means.
    if all(isinstance(node, Integral) for node in nodes) and set(nodes) == set(range(len(nodes))):
        nodes = list(range(len(nodes)))
    if not isinstance(costs, Mapping):
        if len(costs) != len(nodes):
            raise InputError(f"there are {len(costs)} costs for a graph of {len(nodes)} nodes")
        return dict(zip(nodes, costs, strict=True))
    if odd := costs.keys() ^ set(nodes):
        shown = listing(sorted(map(repr, odd)))
        raise InputError(f"costs needs one entry for each node and no other, unlike {shown}")
    return {node: costs[node] for node in nodes}


def _ids(labels: list[Any]) -> list[str]:
    """The labels as text, so that messages show them; where that is no fit id, with a number."""
    texts = [str(label) for label in labels]
    if len(set(texts)) == len(texts) and all(0 < len(text) <= MAX_ID_LENGTH for text in texts):
        return texts
    return [f"{k}:{text}"[:MAX_ID_LENGTH] for k, text in enumerate(texts)]
