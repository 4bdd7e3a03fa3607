"""One assignment for each agent: its neighbors and weights, and the settings that all share."""

from collections.abc import Sequence
from hashlib import blake2b

from agent_service.assignment import Assignment, Stop
from agent_service.errors import InputError, listing
from agent_service.methods import Choice
from agent_service.network.faults import Fault
from agent_service.network.neighbor import Neighbor
from agent_service.network.tree import FIRST, NO_TREE
from agent_service.problems.base import WHOLE, Problem
from coordinator.first_tree import Node, first_trees, kin
from coordinator.network import Network, describe_groups
from coordinator.weights import Mixing, mixing

# Exchanges take their turns one after another, so shares may be heavier than a round's weights
# allow. On undirected graphs, these shares were measured to widen the gap by about this much.
_BOLDER_SHARES, _BOLDER_GAP = 1.5, 2.5
_USUAL_GAP = 0.1  # Stands in for the spectral gap where no method will use it.
# Up to this many agents, the gap and the weights of rounds take a fraction of a second to find.
# They are then handed out whatever the method, since a restart may need them.
_PREPARED_AGENTS = 300


def plan(
    network: Network,
    problem: Problem,
    choice: Choice,
    stop: Stop,
    faults: Sequence[Fault],
    seed: int,
    nonce: str = "",
) -> dict[str, Assignment]:
    """Assignments without addresses. Raises InputError for a pairing that cannot work.

    The run's id is a digest of all that is planned, and of `nonce`.
    """
    subnetworks = problem.subnetworks(network.neighbors, choice.name, choice.options.tuned) or {}
    _check(network, problem, choice, faults, localized=bool(subnetworks))
    blocks = list(subnetworks.items()) or [(WHOLE, group) for group in network.components]
    mixings = [(name, mixing(network, members)) for name, members in blocks]
    rounds = choice.schedule == "rounds"
    bold = not (rounds or network.directed or subnetworks)
    trees = first_trees(network)
    is_small = len(network.ids) <= _PREPARED_AGENTS
    weighs = rounds or (is_small and not any(mix.rounds_problem for _, mix in mixings))
    neighbors = _neighbors(network, mixings, weighs, _BOLDER_SHARES if bold else 1.0, trees)
    varying, weighted = len(network.phases) > 1, network.has_given_weights
    suits_relay = not (network.directed or varying or weighted or subnetworks)
    # Only gossip and rounds need the gap, and on a large graph it takes seconds.
    mixes = choice.exchange(suits_relay) != "relay" and not choice.options.coordinated
    gap = 1 - max(mix.rho for _, mix in mixings) if mixes or is_small else _USUAL_GAP
    gaps = {"async": gap * (_BOLDER_GAP if bold else 1.0)} | ({"rounds": gap} if weighs else {})
    rhos = {schedule: min(max(1 - width, 0.0), 1.0) for schedule, width in gaps.items()}
    holders: dict[str, dict[str, int]] = {agent: {} for agent in network.ids}
    for name, members in subnetworks.items():
        for agent in members:
            holders[agent][name] = len(members)

    problem_section = problem.model_dump(mode="json", exclude_unset=True)
    graph = (network.phases, network.ids, network.weights, weighted, network.phase_ms)
    planned = (graph, problem_section, choice.section(), stop, faults, seed)
    shared = {
        "run": blake2b(repr((planned, nonce)).encode(), digest_size=4).hexdigest(),
        "founders": len(network.ids),
        "seed": seed,
        "rho": rhos[choice.schedule],
        "rhos": rhos if mixes or is_small else {},
        "max_degree": max(map(len, network.neighbors.values())),
        "directed": network.directed,
        "varying": varying,
        "weighted": weighted,
        "phase_ms": network.phase_ms,
        "problem": problem_section,
        "method": choice.section(),
        "stop": stop,
        "faults": list(faults),
    }
    # Not validated again, so that all agents of a group share one list of members.
    assignments = {
        agent: Assignment.model_construct(
            None,
            id=agent,
            index=network.places[agent],
            members=group,
            neighbors=neighbors[agent],
            holders=holders[agent],
            tree=(FIRST, trees[agent].root, 0) if trees else NO_TREE,
            depth=trees[agent].depth if trees else 0,
            position=(network.positions or {}).get(agent),
            **shared,  # type: ignore[arg-type]
        )
        for group in network.components
        for agent in group
    }
    return {agent: assignments[agent] for agent in network.ids}


def _check(
    network: Network, problem: Problem, choice: Choice, faults: Sequence[Fault], localized: bool
) -> None:
    traits = {"blocks": localized, "directed": network.directed, "varying": len(network.phases) > 1}
    choice.check(problem, {trait for trait, holds in traits.items() if holds})
    if len(network.components) > 1 and not localized:
        raise InputError(f"the graph {describe_groups(network.components, network.directed)}")
    for number, fault in enumerate(faults):
        if strangers := sorted(fault.named() - network.places.keys()):
            raise InputError(
                f"faults.{number}: there is no agent {listing(strangers)}. "
                f"The agents are {listing(network.ids)}."
            )
        if fault.kind == "leave" and choice.schedule == "rounds" and network.directed:
            raise InputError(
                f"faults.{number}: in `rounds` no agent can leave a directed graph, whose weights "
                'would no longer balance. Use schedule = "async".'
            )


def _neighbors(
    network: Network,
    mixings: list[tuple[str, Mixing]],
    rounds: bool,
    boost: float,
    trees: dict[str, Node],
) -> dict[str, list[Neighbor]]:
    phases = [set(arcs) for arcs in network.phases]
    links = [(i, j) for i, near in network.neighbors.items() for j in near]
    shares: dict[tuple[str, str], dict[str, float]] = {link: {} for link in links}
    weights: dict[tuple[str, str], dict[str, list[float]]] = {link: {} for link in links}
    for block, mix in mixings:
        if rounds and mix.rounds is None:
            raise InputError(f"network: {mix.rounds_problem}")
        for i, row in mix.shares.items():
            for j, share in row.items():
                shares[i, j][block] = min(boost * share, 0.5)
                shares[j, i].setdefault(block, 0.0)
                for a, b in ((i, j), (j, i)) if rounds else ():
                    weights[a, b][block] = [phase[a].get(b, 0.0) for phase in mix.rounds or ()]
    neighbors: dict[str, list[Neighbor]] = {agent: [] for agent in network.ids}
    for i, j in links:
        neighbors[i].append(
            Neighbor.model_construct(
                id=j,
                url="",
                gives=[(i, j) in arcs for arcs in phases],
                takes=[(j, i) in arcs for arcs in phases],
                kin=kin(trees, i, j),
                initiates=_initiates(network, i, j),
                shares=shares[i, j],
                weights=weights[i, j],
            )
        )
    return neighbors


def _initiates(network: Network, i: str, j: str) -> bool:
    """The end with fewer links initiates, so that no hub has most of its weight in flight."""
    here, there = len(network.neighbors[i]), len(network.neighbors[j])
    if here != there:
        return here < there
    low, high = sorted((network.places[i], network.places[j]))
    return (network.places[i] == low) == bool((low + high) % 2)
