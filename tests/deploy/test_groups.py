"""Several agents in one process, on one port."""

import json
import signal

import numpy as np
import pytest
from deployment import COORDINATOR, is_near
from networks import eventually

from agent_service.agent.messages import Checkpoint
from agent_service.service import lifecycle
from agent_service.service.addresses import segment
from agent_service.service.store import Saved
from peeropt import Scenario
from peeropt.cli import main
from peeropt.running.setup import prepare

IDS = ["a", "b c", "d/e", "..", "v1", "é"]


def start_group(net, name, *words):
    port = net.url(name).rpartition(":")[2]
    words += ("--port", port, "--data", "{id}.csv", "--state-dir", f"{name}-state")
    command = ["agent", *words, "--coordinator", net.url(COORDINATOR)]
    net.processes[name] = net.forker.start(command, net.env, net.folder, net.folder / f"{name}.log")


def network_of(sites, ids):
    net = sites([segment(agent) for agent in ids])  # As their files are named.
    files, net.founders = net.founders, ids
    net.write_scenario(0.0)
    return net, net.optimum(files)


def converges(net, name, expected):
    def has_converged():
        status = net.status(name)
        answers = (state.get("answer") for state in status["agents"])
        return all(is_near(answer, expected) for answer in answers) and status

    eventually(lambda: net.http.get(f"{net.url(name)}/readyz").is_success)
    return eventually(has_converged, 60)


def test_each_agent_of_a_group_keeps_its_routes_state_and_faults(sites):
    net, expected = network_of(sites, IDS)
    start_group(net, "left", "--index", "0-2,4")
    start_group(net, "right", "--ids", json.dumps(["..", "é"]))
    assert eventually(lambda: net.http.get(f"{net.url('left')}/healthz")).is_success
    assert net.http.get(f"{net.url('left')}/readyz").status_code == 503
    net.start(COORDINATOR)
    states = {state["id"]: state for state in converges(net, "left", expected)["agents"]}
    assert states.keys() == set(IDS)
    ways = {link["id"]: link["transport"] for link in states["d/e"]["neighbors"]}
    assert ways == {"b c": "local", "..": "stream"}

    own = f"{net.url('left')}/agents/d%2Fe"
    assert net.http.get(f"{own}/v1/state").json()["id"] == "d/e"
    assert net.http.get(f"{own}/v1/state", headers={"authorization": "no"}).status_code == 401
    assert net.http.get(f"{net.url('left')}/agents/nobody/v1/state").status_code == 404
    net.run("fault", own, "pause", "--agents", "b c")
    assert [one["id"] for one in net.status("right")["agents"] if one["faults"]] == ["b c"]
    net.run("fault", own, "heal")

    net.stop(COORDINATOR, "left")
    net.move("left")
    start_group(net, "left", "--index", "0-2,4")
    converges(net, "left", expected)
    assert is_near(json.loads(net.run("result", net.url("right"), "--json"))["solution"], expected)
    kept = {path.parent.name for path in net.folder.glob("left-state/*/agent.json")}
    assert kept == {"a", "b%20c", "d%2Fe", "v1"}
    net.stop("left", by=signal.SIGTERM)
    assert net.ends("left") == 0 and "Traceback" not in net.log("left")


def test_one_agents_bad_data_does_not_end_its_group(sites):
    net = sites("abc")
    (net.folder / "b.csv").write_text("u,v\n1,2\n")
    net.start(COORDINATOR)
    start_group(net, "all", "--index", "0-2")
    eventually(lambda: net.http.get(f"{net.url('all')}/v1/network").json()["agents"])
    assert "'y'" in net.says("all", "Agent b: It has ended")
    net.run("remove", net.url("all"), "b")
    state = f"{net.url('all')}/agents/a/v1/state"
    eventually(lambda: is_near(net.http.get(state).json()["answer"], net.optimum("ac")))


def test_a_users_factory_is_called_for_one_agent_at_a_time(sites):
    net = sites("abcd")
    (net.folder / "study.toml").write_text(
        '[problem]\nkind = "custom"\nstart = [0]\n[network]\nagents = 4'
    )
    (net.folder / "mine.py").write_text(
        "import time, peeropt\ndef make(index):\n"
        "    global latest\n    latest = index\n    time.sleep(0.05)\n    own = latest\n"
        "    return peeropt.Cost(lambda x: (x[0] - own) ** 2, lambda x: 2 * (x - own))\n"
    )
    for index in range(4):
        (net.folder / f"{index}.csv").touch()
    net.start(COORDINATOR)
    start_group(net, "all", "--index", "0-3", "--cost", "mine.py:make")
    converges(net, "all", np.array([1.5]))


def test_a_site_is_added_and_the_others_take_it_in_without_a_restart(sites):
    net = sites("acd")
    net.start(COORDINATOR)
    start_group(net, "old", "--index", "0-2")
    converges(net, "old", net.optimum())
    net.founders.insert(1, "b")
    net.write_data("b")
    net.write_scenario(0.0)
    net.stop(COORDINATOR)
    for name in (COORDINATOR, "b"):
        net.start(name)
    converges(net, "old", net.optimum())


@pytest.mark.parametrize(
    ("changes", "is_kept"),
    [({"network.agents": 13}, True), ({"network.agents": 13, "problem.l2": 3}, False)],
)
def test_the_iterate_goes_along_into_a_run_that_only_has_more_agents(changes, is_kept):
    old, new = (
        Saved(assignment=prepare(Scenario.load("clinics", one)).assignments["0"])
        for one in ({}, changes)
    )
    old = old.model_copy(update={"bookmark": Checkpoint(1, ["x"], [2.0])})

    assert lifecycle._inheritance(old, new)["bookmark"] == (old.bookmark if is_kept else None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--index 5-2", "ranges as in 0-49"),
        ("--index -1", "ranges as in 0-49"),
        ("--index 0-999999999", "at most 10,000 agents"),
        ("--index 0-3,2", "names 2 more than once"),
        ("--ids north", "a JSON list"),
        ("--ids []", "a JSON list"),
        ("--index 0-3 --id north", "without --id"),
        ("--index 0-3 --outbound-only", "for a single agent"),
        ("--index 0-3 --data all.csv", "would count all of all.csv"),
        ('--ids ["north"] --data {id}.csv', "north.csv: no such file"),
        ("--index 0 --outbound-only --transport post", "needs a stream"),
    ],
)
def test_bad_flags_are_named(capsys, monkeypatch, words, message):
    monkeypatch.setattr("agent_service.service.serving.log_to_stderr", lambda level: None)
    assert main(["agent", "--coordinator", "127.0.0.1:1", *words.split()]) == 2
    assert message in capsys.readouterr().err
