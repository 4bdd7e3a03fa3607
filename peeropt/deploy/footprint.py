"""What a deployment asks of the machine that runs all its containers, and what to do about it."""

from collections.abc import Collection

from coordinator.network import Network
from peeropt.deploy.packing import crossings, pack

NEIGHBOR_TABLE = 1024  # Linux's default gc_thresh3, for all network namespaces together.
_OWN_SERVICES = 2  # The coordinator and the page. Each knows every container, and is known to it.
_CONTAINER_MB, _AGENT_MB = 105, 0.6
_DATA_COPIES = 8  # In memory, for each byte of a file, while it is read.
_SIZES = (2, 5, 10, 20, 50, 100, 200, 500)


def neighbor_entries(groups: Collection[list[str]], network: Network) -> int:
    """A container keeps an entry for each other that it talks to."""
    return 2 * len(crossings(groups, network.neighbors)) + 2 * _OWN_SERVICES * len(groups)


def memory_gb(containers: int, agents: int, data_bytes: int) -> float:
    services_mb = (containers + _OWN_SERVICES) * _CONTAINER_MB + agents * _AGENT_MB
    return (services_mb + _DATA_COPIES * data_bytes / 1e6) / 1e3


def describe(groups: Collection[list[str]], network: Network, data_bytes: int, one: bool) -> str:
    """Sentences for the user. If not on `one` machine, the containers are spread over a cluster."""
    agents, entries = len(network.ids), neighbor_entries(groups, network)
    memory = memory_gb(len(groups), agents, data_bytes)
    text = (
        f"{'' if one else 'On one node, '}{agents:,} agents in {len(groups):,} containers need "
        f"about {memory:.1f} GB of memory, and about {entries:,} of the {NEIGHBOR_TABLE:,} entries "
        "in Linux's neighbor table."
    )
    if entries <= NEIGHBOR_TABLE:
        return text
    room = 2 ** (2 * entries).bit_length()
    remedy = (
        f"run `sysctl -w net.ipv4.neigh.default.gc_thresh2={room // 2} "
        f"net.ipv4.neigh.default.gc_thresh3={room}` on {'the host' if one else 'crowded nodes'}"
    )
    for size in (size for size in _SIZES if size > max(map(len, groups))):
        larger = pack(network.ids, network.neighbors, size)
        if (fewer := neighbor_entries(larger, network)) <= 0.9 * NEIGHBOR_TABLE:
            less = memory_gb(len(larger), agents, data_bytes)
            remedy = f"use --per-container {size} ({less:.1f} GB, {fewer:,} entries), or {remedy}"
            break
    else:
        remedy = f"place them afresh in fewer containers, or {remedy}"
    return f"Warning: {text} When that is full, links fail at random: {remedy}."
