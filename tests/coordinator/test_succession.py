"""A coordinator finds the current run from what agents bring, in whatever order they call."""

from itertools import permutations

import pytest

from agent_service.service.lineage import are_strangers, replaces
from coordinator.succession import Succession


def after(*calls):
    succession = Succession()
    for call in calls:
        succession.hear(*call)
        succession.give_out()
    return succession.lineage


def test_two_networks_of_one_scenario_are_strangers():
    assert are_strangers(after(), after())


@pytest.mark.parametrize("calls", list(permutations([(["a", "b"], True), (["a"], False)])))
def test_a_run_that_is_under_way_goes_on(calls):
    assert after(*calls)[-1] == "b"


@pytest.mark.parametrize("calls", list(permutations([(["a", "b"], False), (["a"], True)])))
def test_a_scenario_that_is_changed_back_is_a_new_run(calls):
    assert all(replaces(after(*calls), lineage) for lineage, _ in calls)


def test_an_agent_that_began_alone_is_brought_into_the_run_of_the_others():
    succession = Succession()
    alone = succession.give_out()
    assert succession.hear(["a"], True)
    assert not succession.hear(alone, True)
    assert succession.lineage[-1] == "a" and replaces(succession.lineage, alone)
