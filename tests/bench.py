"""Links joined by hand, with the time passed in: for testing one layer of the protocol alone."""

from agent_service.network import wire
from agent_service.network.link import Link, Port, slot_of
from agent_service.network.neighbor import Neighbor

HOP_S = 0.001


class Node:
    """One agent's links. Subclasses put a layer on top, in `take` and `turn`."""

    def __init__(self, name, neighbors, now=0.0, incarnation=1):
        self.name, self.port = name, Port("run", name, incarnation)
        self.links = {n.id: Link(self.port, n, now) for n in neighbors}
        self.taken = []

    def receive(self, data, now):
        (_, sender, _), envelope, payload, _ = wire.decode(data)
        link, slot = self.links[sender], slot_of(payload)
        if link.is_stale(envelope):
            return link.prompt()
        is_news = slot > wire.PROBE and link.is_news(envelope, slot)
        link.hear(envelope, slot, now)
        if is_news:
            self.take(link, payload, now)

    def take(self, link, payload, now):
        self.taken.append(payload)

    def turn(self, now):
        pass

    def poll(self, now):
        for link in self.links.values():
            link.liveness.expire(now)
        self.turn(now)
        for link in self.links.values():
            link.poll(now)
        sent, self.port.outbox = self.port.outbox, []
        return sent


class Bench:
    """Nodes whose messages take one hop. Those in `down` do nothing, and `passes` may drop."""

    def __init__(self, nodes):
        self.nodes, self.now, self.down = {node.name: node for node in nodes}, 0.0, set()
        self.passes = lambda sender, recipient, payload: True
        self.log, self._flying = [], []

    def __getitem__(self, name):
        return self.nodes[name]

    def run(self, seconds, hop_s=HOP_S):
        for _ in range(round(seconds / hop_s)):
            arriving, self._flying = self._flying, []
            for recipient, data in arriving:
                if recipient not in self.down:
                    self.nodes[recipient].receive(data, self.now)
            for name, node in self.nodes.items():
                for recipient, data in () if name in self.down else node.poll(self.now):
                    payload = wire.decode(data).payload
                    self.log.append((name, recipient, payload))
                    if self.passes(name, recipient, payload):
                        self._flying.append((recipient, data))
            self.now += hop_s

    def sent(self, kind):
        return [entry for entry in self.log if entry[2].kind == kind]


def neighbors_of(name, edges, tree=()):
    """Names are letters. `edges` is like "ab bc", and `tree` lists (parent, child) the same way."""
    others = [edge.replace(name, "") for edge in edges.split() if name in edge]
    kin = {other: "parent" for other in others if other + name in tree}
    kin |= {other: "child" for other in others if name + other in tree}
    return [Neighbor(id=other, kin=kin.get(other)) for other in others]
