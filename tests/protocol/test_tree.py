"""The spanning tree, alone, on a ring of five whose first tree is c-b-a-e-d with a as its root."""

import pytest
from bench import Bench, Node, neighbors_of

from agent_service.network import wire
from agent_service.network.liveness import TIMEOUT_S
from agent_service.network.tree import FIRST, GRACE_S, NO_TREE, Place, Tree
from agent_service.numerics.packing import load

RING, PLACES = "ab bc cd de ea", "ab bc ae ed"
DEPTHS = {"a": 0, "b": 1, "c": 2, "d": 2, "e": 1}
STEP_S = 0.01


class Climber(Node):
    edges, places, depths = RING, PLACES, DEPTHS

    def __init__(self, name, now=0.0, incarnation=1, tree=(FIRST, "a", 0)):
        super().__init__(
            name, neighbors_of(name, self.edges, self.places * (tree != NO_TREE)), now, incarnation
        )
        self.tree = Tree(self.port, list(self.links.values()), tree, self.depths[name], False, now)

    def take(self, link, payload, now):
        self.tree.hear(link, load(Place, payload.note, payload.numbers))

    def turn(self, now):
        self.tree.mend(now)
        for link in self.links.values():
            self.tree.tell(link, {}, now)


@pytest.fixture
def ring():
    return Bench(map(Climber, DEPTHS))


def shape(ring):
    """The one tree's number, and its links as "parent child", on which both ends must agree."""
    trees = {name: node.tree for name, node in ring.nodes.items() if name not in ring.down}
    ((number, _, _),) = {tree.id for tree in trees.values()}
    down = {name + link.id for name, tree in trees.items() for link in tree.up.children}
    assert down == {tree.up.parent.id + name for name, tree in trees.items() if tree.up.parent}
    return number, " ".join(sorted(down))


def test_the_first_tree_needs_no_message(ring):
    ring.run(0.1, STEP_S)
    assert shape(ring) == (FIRST, "ab ae bc ed")
    assert not ring.log


def test_with_no_first_tree_one_is_elected():
    ring = Bench(Climber(name, tree=NO_TREE) for name in DEPTHS)
    ring.run(GRACE_S + 0.2, STEP_S)
    assert shape(ring) == (2, "ab dc ea ed")


def test_a_leaf_that_is_late_is_dropped_and_taken_back_with_no_election(ring):
    ring.down = {"c"}
    ring.run(GRACE_S + 0.1, STEP_S)
    assert shape(ring) == (FIRST, "ab ae ed")
    ring.down, ring.nodes["c"] = set(), Climber("c", ring.now)
    ring.run(0.2, STEP_S)
    assert shape(ring) == (FIRST, "ab ae bc ed")


def test_an_agent_that_loses_its_parent_takes_another_with_no_election(ring):
    ring.run(2, STEP_S)
    ring.down, ring.log = {"b"}, []
    ring.run(TIMEOUT_S + 0.2, STEP_S)
    assert shape(ring) == (FIRST, "ae dc ed")
    assert {sender + to for sender, to, _ in ring.sent(wire.PLACE) if to != "b"} == {"cd"}


def test_an_orphan_is_led_out_by_its_own_child_and_never_hangs_on_it_first():
    class Chained(Climber):
        edges, places, depths = "ab bc cd de ea", "ab bc cd ae", DEPTHS | {"d": 3}

    ring = Bench(map(Chained, DEPTHS))
    ring.run(4, STEP_S)
    ring.down = {"b"}
    for _ in range(500):
        ring.run(STEP_S, STEP_S)
        parents = [ring[name].tree.up.parent for name in "cd"]
        assert [parent and parent.id for parent in parents] != ["d", "c"]
    assert shape(ring) == (FIRST, "ae dc ed")


def test_the_death_of_the_root_ends_with_one_new_root(ring):
    ring.run(2, STEP_S)
    ring.down = {"a"}
    ring.run(TIMEOUT_S + 0.2, STEP_S)
    assert shape(ring) == (2, "cb dc ed")


def test_an_agent_that_was_alone_rejoins_the_old_tree(ring):
    ring.run(2, STEP_S)
    ring.passes = lambda sender, recipient, _: "c" not in (sender, recipient)
    ring.run(TIMEOUT_S + 3, STEP_S)
    assert ring["c"].tree.is_root
    ring.passes = lambda *_: True
    ring.run(2, STEP_S)
    assert shape(ring)[0] == FIRST


def test_a_saved_place_with_no_parent_is_given_up():
    class Bereft(Climber):
        edges, places = "bc", ""

    alone = Bench([Bereft("b", now=5.0)])
    alone.down, alone.now = {"c"}, 5.0
    alone.run(2 * TIMEOUT_S, STEP_S)
    assert alone["b"].tree.is_root


def test_a_short_absence_changes_nothing(ring):
    ring.run(2.9, STEP_S)
    ring.down = {"b"}
    ring.run(2, STEP_S)
    ring.down, ring.nodes["b"] = set(), Climber("b", ring.now, incarnation=2)
    ring.run(5, STEP_S)
    assert shape(ring) == (FIRST, "ab ae bc ed")


def test_an_agent_that_has_lost_its_disk_is_told_its_place(ring):
    ring.passes = lambda sender, recipient, _: {sender, recipient} != {"b", "c"}
    ring.run(GRACE_S + 0.2, STEP_S)
    ring.passes = lambda *_: True
    ring.run(2, STEP_S)
    elected = shape(ring)
    assert elected == (FIRST, "ab ae dc ed")
    ring.nodes["c"] = Climber("c", ring.now, incarnation=2, tree=NO_TREE)
    ring.run(5, STEP_S)
    assert shape(ring) == elected
