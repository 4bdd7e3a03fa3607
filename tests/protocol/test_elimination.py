"""Elimination alone, on the tree a-b-c, a-d. Each agent's model is a fixed quadratic."""

import numpy as np
import pytest
from bench import Bench, Node, neighbors_of
from numpy.testing import assert_allclose

from agent_service.errors import MessageError
from agent_service.exchange.elimination import Elimination, Lead
from agent_service.exchange.holders import Holders
from agent_service.exchange.waiting import Patience
from agent_service.exchange.waves import Down, Up
from agent_service.network import wire
from agent_service.network.tree import FIRST, Tree
from agent_service.numerics import fronts
from agent_service.numerics.readings import Readings

TREE, DEPTHS = "ab bc ad", {"a": 0, "b": 1, "c": 2, "d": 1}
# Key 0 is shared by b and c alone, 1 by c and d across the root, 2 by a and b, and 3 by nobody.
KEYS = {"a": [2], "b": [0, 2], "c": [0, 1, 3], "d": [1]}


def quadratic(name):
    random, size = np.random.default_rng(ord(name)), len(KEYS[name])
    root = random.normal(size=(size + 1, size))
    return root.T @ root, random.normal(size=size)


def pooled():
    z, y = np.zeros((4, 4)), np.zeros(4)
    for name, keys in KEYS.items():
        z[np.ix_(keys, keys)] += quadratic(name)[0]
        y[keys] += quadratic(name)[1]
    return np.linalg.solve(z, y)


class Party(Node):
    """Minimizes `x'z x / 2 - y'x`, from an anchor of its own. The root leads so many `waves`."""

    def __init__(self, name):
        super().__init__(name, neighbors_of(name, TREE, TREE))
        tree = Tree(self.port, list(self.links.values()), (FIRST, "a", 0), DEPTHS[name], False, 0.0)
        self.x, self.steps, self.waves = np.full(len(KEYS[name]), float(ord(name))), 0, 1
        self.seen, patience = [], Patience(self.port, 0.0)
        patience.depth, patience.height = DEPTHS[name], 2
        self.schedule = Elimination(7, tree, self, ord(name), len(KEYS), patience)

    def keys(self):
        return np.array(KEYS[self.name])

    def begin(self, counts):
        self.counts, (z, y) = counts, quadratic(self.name)
        table = np.ones((len(self.x), fronts.COLUMNS))
        table[:, fronts.Y], table[:, fronts.Y_MU] = z @ self.x - y, 0.0
        table[:, fronts.HOLDERS], table[:, fronts.ANCHOR] = counts, self.x
        self.front = fronts.Front(self.keys(), table, z, Readings(objective=1.0))
        return self.front

    def obey(self, order, values):
        self.x, self.steps = self.x + values.step_from(self.front), self.steps + 1
        return self.begin(self.counts)

    def lead(self, readings):
        self.seen.append(readings)
        return Lead(np.zeros(1), 0.0, False) if self.steps < self.waves else None

    def stand_ins(self):
        return []

    def take(self, link, payload, now):
        self.schedule.check(link, payload)
        self.schedule.receive(link, payload, now)

    def turn(self, now):
        if now >= self.schedule.due:
            self.schedule.poll(now)


@pytest.fixture
def tree():
    return Bench(map(Party, DEPTHS))


def assert_solved(tree):
    for name, keys in KEYS.items():
        assert_allclose(tree[name].x, pooled()[keys], rtol=1e-9)


def test_one_wave_is_an_exact_newton_step(tree):
    tree.run(0.1)
    assert_solved(tree)
    assert {node.steps for node in tree.nodes.values()} == {1}
    assert tree["c"].counts.tolist() == [2, 2, 1]
    assert [readings.objective for readings in tree["a"].seen] == [4.0, 4.0]


def test_a_message_has_only_the_keys_that_cross_its_link(tree):
    tree.run(0.1)
    up = {sender: Up.read(one).front.keys.tolist() for sender, _, one in tree.sent(wire.FRONT)}
    down = {to: Down.read(one).values.keys.tolist() for _, to, one in tree.sent(wire.VALUES)}
    assert up == down == {"b": [1, 2], "c": [0, 1], "d": [1]}


def test_loss_costs_only_time(tree):
    random = np.random.default_rng(0)
    tree.passes = lambda *_: random.random() < 0.5
    tree.run(3)
    assert_solved(tree)


@pytest.mark.parametrize("late", "cd")
def test_the_others_go_on_with_a_late_agent_s_last_front(tree, late):
    tree["a"].waves = 40
    tree.run(0.02)
    tree.down, steps = {late}, tree[late].steps
    tree.run(1)
    assert tree["a"].steps == 40 and tree[late].steps == steps and tree["a"].seen[-1].late
    tree.down, tree["a"].waves = set(), 50
    tree.run(2)
    assert tree[late].steps > steps and not tree["a"].seen[-1].late
    assert_solved(tree)


def test_runs_of_keys_are_packed_small_and_whole():
    holders = Holders(np.r_[5:1000, 2000:2003], np.r_[np.ones(995), 2, 2, 3])
    again = Holders.unpacked(packed := holders.packed())
    assert len(packed) == 9
    assert (again.keys == holders.keys).all() and (again.counts == holders.counts).all()


@pytest.mark.parametrize("numbers", [[1, 2], [0, 1e12, 1], [5, 0, 3, 3, 1, 1], [-1, 1, 1]])
def test_bad_runs_of_keys_are_refused(numbers):
    with pytest.raises(MessageError):
        Holders.unpacked(np.array(numbers, float))
