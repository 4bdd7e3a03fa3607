"""The relay, alone, on the tree c-b-a-d with a as its root. Each agent's vector is (y, z)."""

import numpy as np
import pytest
from bench import Bench, Node, neighbors_of

from agent_service.exchange.relay import Relay
from agent_service.exchange.schedule import Layout
from agent_service.exchange.sums import Sums, with_z
from agent_service.exchange.waiting import Patience
from agent_service.network import wire

TREE = "ab bc ad"
DEPTHS = {"a": 0, "b": 1, "c": 2, "d": 1}
VECTORS = {"a": [1.0, 10.0], "b": [2.0, 20.0], "c": [3.0, 30.0], "d": [6.0, 60.0]}
MEAN = [3.0, 30.0]


class Adder(Node):
    """Its updates change nothing, and matter for as long as it is `restless`."""

    def __init__(self, name, now=0.0, incarnation=1):
        super().__init__(name, neighbors_of(name, TREE, TREE), now, incarnation)
        self.vector, self.totals, self.restless = np.array(VECTORS[name]), [], 0
        patience = Patience(self.port, 0.0)
        patience.depth, patience.height = DEPTHS[name], 2
        self.relay = Relay(patience, Sums(Layout(2, 1, {}), ord(name)), self.update)
        self.relay.replace(self.vector, 1.0)
        self.relay.expect(4, sum(map(ord, DEPTHS)))

    def update(self, total):
        self.totals.append(total)
        self.restless -= 1
        return self.vector, 1.0, self.restless > 0

    def take(self, link, payload, now):
        link.heard[wire.SUMS] = with_z(payload, link.heard.get(wire.SUMS))
        self.relay.receive(link, payload, now)

    def turn(self, now):
        kin = [(link.neighbor.kin, link) for link in self.links.values()]
        parent = next((link for role, link in kin if role == "parent"), None)
        children = [link for role, link in kin if role == "child"]
        self.relay.relink(7, parent, children, now)
        if now >= self.relay.due:
            self.relay.poll(now)

    def change(self, y):
        self.vector = np.array([y, self.vector[1]])
        self.relay.replace(self.vector, 1.0)


@pytest.fixture
def tree():
    return Bench(map(Adder, DEPTHS))


def means(tree, names="abcd"):
    return [tree[name].totals[-1].mean.tolist() for name in names]


def test_one_wave_gives_every_agent_the_exact_mean(tree):
    tree.run(0.5)
    assert means(tree) == [MEAN] * 4
    assert [tree[name].totals[-1].number for name in "abcd"] == [4.0] * 4
    assert len(tree.sent(wire.SUMS)) == 6  # Once each way on each link.


def test_waves_go_on_while_updates_matter_and_z_is_sent_only_once(tree):
    tree["a"].restless = 5
    tree.run(0.5)
    assert [len(tree[name].totals) for name in "abcd"] == [5] * 4
    assert [payload.z_size for _, _, payload in tree.sent(wire.SUMS)] == [1] * 6 + [0] * 24


def test_news_wakes_a_tree_at_rest(tree):
    tree.run(0.5)
    tree["c"].change(7.0)
    tree.run(0.01)
    assert means(tree) == [[4.0, 30.0]] * 4


def test_loss_changes_no_sum(tree):
    draws = np.random.default_rng(0)
    tree.passes = lambda *_: draws.random() < 0.5
    tree["a"].restless = 5
    tree.run(3)
    assert {tuple(t.mean) for name in "abcd" for t in tree[name].totals} == {tuple(MEAN)}
    assert len(tree["c"].totals) == 5


def test_nobody_waits_for_an_agent_that_is_down_and_its_last_word_stands(tree):
    tree.run(0.5)
    tree.down, tree["a"].restless = {"c"}, 20
    tree["d"].change(10.0)
    tree.run(0.3)
    assert len(tree["d"].totals) > 15
    assert means(tree, "abd") == [[4.0, 30.0]] * 3
    assert not tree["d"].totals[-1].whole
    assert tree["d"].totals[-1].steady


def test_a_part_below_a_late_parent_goes_on_by_itself(tree):
    tree.run(0.5)
    tree.down = {"a"}
    tree["c"].change(7.0)
    tree.run(1)
    assert means(tree, "bc") == [[4.0, 30.0]] * 2


def test_a_restarted_agent_is_whole_again_and_no_short_sum_is_used(tree):
    tree.run(0.5)
    tree.nodes["b"], tree["a"].restless = Adder("b", tree.now, incarnation=2), 1000
    tree["d"].relay.wake()
    tree.run(1.5)
    assert {tuple(t.mean) for name in "abcd" for t in tree[name].totals} == {tuple(MEAN)}
    assert tree["b"].totals[-1].whole


def test_a_total_of_other_agents_than_expected_is_not_used(tree):
    for node in tree.nodes.values():
        node.relay.expect(5, 0)
    tree.run(0.5)
    assert not any(node.totals for node in tree.nodes.values())


def test_a_neighbors_huge_number_does_not_spoil_what_it_is_told(tree):
    tree["d"].change(1e30)
    tree.run(0.5)
    to_d = [payload for _, recipient, payload in tree.sent(wire.SUMS) if recipient == "d"]
    assert to_d[-1].numbers[0] == 1 + 2 + 3
