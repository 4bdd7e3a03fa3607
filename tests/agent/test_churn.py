"""The `churn` fault: when agents are down under it."""

import numpy as np
import pytest
from networks import simulation, worst_error
from pooled import Sites

from agent_service.errors import InputError
from agent_service.network.faults import Fault
from agent_service.network.injector import Injector
from agent_service.settings import parse

CHURN = Fault(kind="churn", share=0.2, down_s=10, start_s=5)


def injector(agent, seed=0, fault=CHURN):
    made = Injector(str(agent), seed)
    made.add(fault, 0.0)
    return made


def is_down(one, now):
    one.update(now)
    return "crash" in one.kinds


def outages(one, until):
    now, found = 0.0, []
    while now < until:
        if is_down(one, now):
            found.append((now, one.due))
        now = one.due
    return np.array(found)


def test_outages_have_their_length_and_add_up_to_the_share():
    lengths = np.diff(outages(injector("a"), 20_000))
    assert lengths[1:] == pytest.approx(10)
    assert lengths.sum() / 20_000 == pytest.approx(0.2, abs=1e-3)


def test_agents_are_down_independently_from_the_first_moment():
    agents = [injector(k) for k in range(1000)]
    down = {now: np.array([is_down(one, now) for one in agents]) for now in (4.9, 5, 30, 1e8)}
    assert not down.pop(4.9).any()
    for flags in down.values():  # Within four standard deviations of a binomial count.
        assert abs(flags.sum() - 200) < 4 * np.sqrt(1000 * 0.2 * 0.8)
        assert abs((flags[::2] & flags[1::2]).sum() - 20) < 4 * np.sqrt(500 * 0.04 * 0.96)


def test_the_moments_follow_from_the_seed_whenever_a_process_starts():
    planned = outages(injector("a"), 500)
    assert all(is_down(injector("a"), begins + 1) for begins, _ in planned[1:])
    assert not np.isin(outages(injector("a", seed=1), 500)[1:], planned).any()


@pytest.mark.parametrize("keys", [{"share": 0}, {"agents": ["b"]}, {"duration_s": 1e-9}])
def test_no_outage_falls_outside_the_fault(keys):
    fault = CHURN.model_copy(update=keys)
    assert not any(is_down(injector("a", fault=fault), now) for now in range(6, 200))


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"share": 0.1}, "needs `down_s`"), ({"share": 5, "down_s": 1}, "less than 1")],
)
def test_a_churn_that_makes_no_sense_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        parse(Fault, {"kind": "churn", **keys}, "fault")


def test_a_network_reaches_the_pooled_answer_after_churn(tmp_path):
    sites, seen = Sites.draw(tmp_path, 6, l2=0.5), set()

    def note(sim):
        seen.update(agent for agent, host in sim.hosts.items() if host.is_halted)

    fault = {"kind": "churn", "share": 0.3, "down_s": 0.5, "duration_s": 4}
    result = simulation(sites, faults=[fault], observer=note).run()
    assert result.status == "converged" and len(seen) == 6
    assert worst_error(result, sites.optimum()) < 1e-7
