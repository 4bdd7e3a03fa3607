"""Rows that replace an agent's while the method runs."""

import io

import httpx
import numpy as np
import pytest
from networks import scenario, simulation
from pooled import Sites, pooled_optimum, relative_error
from ranging import distances, write_ranges

import peeropt
from agent_service.network.faults import Fault
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation


def as_csv(table, header="x0,x1,y"):
    text = io.BytesIO()
    np.savetxt(text, table, "%.17g", ",", header=header, comments="")
    return text.getvalue()


def post(network, agent, table):
    network.hosts[agent].replace_rows(table)
    network.wake(agent)


def test_posted_rows_count_until_a_reload_or_a_crash(tmp_path):
    sites = Sites.draw(tmp_path, 3)
    network, fewer = simulation(sites), sites.tables[1][:20]
    changed = pooled_optimum("logistic", np.vstack([sites.tables[0], fewer, sites.tables[2]]))
    host, crash = network.hosts["1"], Fault(kind="crash", duration_s=0.1)
    for undo in (host.reload, lambda now: host.add_fault(crash, now)):
        network.run()
        post(network, "1", as_csv(fewer))
        assert relative_error(network.run().x, changed) < 1e-6
        undo(network.now)
        network.wake("1")
        network.advance(network.now + 0.2)
        assert relative_error(network.run().x, sites.optimum()) < 1e-6


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (b"x0,x1,y\n", "row"),
        (b"x0,y\n1,0\n2,1\n", "as posted has no column 'x1'"),
        (b"x0,x1\n1,0\n2,1\n", "'y'"),
        (b"x0,x1,y\n1,2,0\n2,3,1\n3,1,2\n", "y"),
        (b"x0,x1,y\n1,2,7\n2,3,7\n", "y"),
        (b"x0,x1,y\nlow,2,0\nhigh,3,1\n", "x0"),
        (b"\x00\x01\x02\xff" * 9, "the posted table"),
    ],
)
def test_bad_rows_are_refused_and_the_old_ones_stay(tmp_path, table, cause):
    sites = Sites.draw(tmp_path, 2)
    network = simulation(sites)
    network.run()
    with pytest.raises(peeropt.InputError, match=cause) as refusal:
        post(network, "1", table)
    assert "peeropt-" not in str(refusal.value)
    network.hosts["1"].agent.recheck()
    network.wake("1")
    assert relative_error(network.run().x, sites.optimum()) < 1e-6


def test_rows_can_mend_a_site_that_does_not_fit_the_others(tmp_path):
    sites = Sites.draw(tmp_path, 2)
    sites.paths[1].write_bytes(as_csv(sites.tables[1], "x0,other,y"))
    network = simulation(sites)
    with pytest.raises(peeropt.InputError):
        network.run()
    post(network, "1", as_csv(sites.tables[1]))
    network.advance(network.now + 1)
    assert relative_error(network.run().x, sites.optimum()) < 1e-6


def test_sensors_that_shared_one_file_each_take_their_own_new_ranges(tmp_path):
    sensors = np.array([[0, 0], [10, 0], [0, 10], [9, 9.0]])
    path = write_ranges(tmp_path / "all.csv", sensors, distances(sensors, [3, 4]))
    problem = {"kind": "localization", "data": str(path)}
    network = Simulation(prepare(peeropt.Scenario({"problem": problem})))
    assert network.run().x == pytest.approx([3, 4])
    for k, ((x, y), distance) in enumerate(zip(sensors, distances(sensors, [5, 2]), strict=True)):
        post(network, f"s{k}", f"x,y,target,range\n{x},{y},t0,{distance}\n".encode())
    assert network.run().x == pytest.approx([5, 2])


def test_a_kind_that_reads_no_table_takes_none():
    network = Simulation(prepare(peeropt.Scenario.load("tracking")))
    with pytest.raises(peeropt.InputError, match="reads no table"):
        post(network, "0", b"x,y\n1,2\n")


async def test_rows_are_posted_to_a_live_agent(tmp_path):
    sites = Sites.draw(tmp_path, 2, "least_squares")
    sites.tables[0] = sites.tables[0][:12]  # The file keeps all of them.
    async with (
        peeropt.live(scenario(sites), processes=1) as network,
        httpx.AsyncClient(base_url=network.urls["0"], trust_env=False, timeout=60) as agent,
    ):
        await network.result()
        for bad in (b"", b"x0,y\n1,2\n"):
            assert (await agent.post("/v1/rows", content=bad)).status_code == 422
        reply = await agent.post("/v1/rows", content=as_csv(sites.tables[0]))
        assert reply.json()["report"]["rows"] == 12
        assert relative_error((await network.result()).x, sites.optimum()) < 1e-6
