"""Economic dispatch, against the pooled answer."""

import numpy as np
import programs
import pytest
from numpy.testing import assert_allclose

import peeropt
from agent_service.network import wire
from peeropt.cli import main

FAULTS = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "crash", "agents": [3], "start_s": 0.2, "duration_s": 0.3},
]


def grid(folder, count, agents, share=0.5, faults=()):
    """Units, and a scenario whose demand is that `share` of the way from their min to their max."""
    units = programs.draw_units(np.random.default_rng(count), count)
    data = programs.write_units(folder / "units.csv", units, np.arange(count) % agents)
    demand = float(units[:, 2:].sum(axis=0) @ [1 - share, share])
    problem = {"kind": "dispatch", "data": data, "demand": demand}
    sections = {"problem": problem, "network": {"topology": "ring"}, "faults": faults}
    return units, demand, peeropt.Scenario(sections)


def test_messages_stay_small_however_many_units(tmp_path, monkeypatch):
    sizes, decode, largest = [], wire.decode, []
    monkeypatch.setattr(wire, "decode", lambda data: sizes.append(len(data)) or decode(data))
    for count in (600, 6000):
        units, demand, scenario = grid(tmp_path, count, 20, faults=FAULTS)
        result = peeropt.simulate(scenario)
        outputs, price = programs.dispatch_optimum(units, demand)
        assert result.success and result.names == [f"G{k}" for k in range(count)]
        assert_allclose(result.x, outputs, atol=1e-6)
        assert result.details["price"] == pytest.approx(price, rel=1e-8)
        assert result.fun == pytest.approx(programs.dispatch_cost(units, outputs), rel=1e-9)
        largest.append(max(sizes))
        sizes.clear()
    assert max(largest) < 1000
    assert largest[1] == pytest.approx(largest[0], abs=30)  # Numbers in JSON vary in length.


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_demand_at_the_very_limit_is_met(tmp_path, share):
    units, _, scenario = grid(tmp_path, 12, 4, share)
    result = peeropt.simulate(scenario)
    assert result.success
    assert_allclose(result.x, units[:, 2 + int(share)], atol=1e-7)


def test_the_rest_meet_the_demand_or_say_that_they_cannot(tmp_path):
    leave = [{"kind": "leave", "agents": [1], "start_s": 0.05}]
    units, demand, scenario = grid(tmp_path, 40, 4, 0.4, leave)
    result, rest = peeropt.simulate(scenario), np.arange(40) % 4 != 1
    assert result.success and result.members == [0, 2, 3]
    assert_allclose(result.x, programs.dispatch_optimum(units[rest], demand)[0], atol=1e-6)
    result = peeropt.simulate(grid(tmp_path, 40, 4, 0.95, leave)[2])
    assert result.status == "stopped"
    assert f"supply at most {units[rest, 3].sum():.10g}" in result.message


@pytest.mark.parametrize(
    ("row", "demand", "words"),
    [
        ("b,G2,0,1,0,5", 11, "demand of 11 cannot be met: together the units supply at most 10"),
        ("b,G2,0,1,0,5", 0.5, "at least 1"),
        ("b,G2,0,1,0,5", None, "problem.demand is missing"),
        ("b,G2,-1,1,0,5", 3, "quadratic"),
        ("b,G2,0,1,6,5", 3, "6 is above the max"),
        ("b,G2,0,,0,5", 3, "a number is missing"),
        ("a,G1,0,1,0,5", 3, "two units called 'G1'"),
    ],
)
def test_bad_tables_are_refused(tmp_path, row, demand, words):
    (path := tmp_path / "u.csv").write_text(
        f"agent,unit,quadratic,linear,min,max\na,G1,1,1,1,5\n{row}"
    )
    problem = {"kind": "dispatch", "data": str(path), "demand": demand}
    with pytest.raises(peeropt.InputError, match=words):
        peeropt.simulate(peeropt.Scenario({"problem": problem}))


def test_each_agent_may_have_its_own_file(tmp_path):
    for name, linear in (("a", 0), ("b", 2)):
        (tmp_path / f"{name}.csv").write_text(f"unit,quadratic,linear,min,max\nG,1,{linear},0,9\n")
    problem = {"kind": "dispatch", "data": ["a.csv", "b.csv"], "demand": 5}
    result = peeropt.simulate(peeropt.Scenario({"problem": problem}, tmp_path))
    assert result.names == ["0.G", "1.G"] and result.x == pytest.approx([3, 2], rel=1e-8)


def test_the_built_in_prints_its_price(capsys):
    assert main(["simulate", "dispatch"]) == 0
    assert "18 units, a demand of 1800, at a price of" in capsys.readouterr().out
