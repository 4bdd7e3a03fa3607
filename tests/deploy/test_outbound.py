"""Agents that nobody can call."""

import json

import numpy as np
from deployment import COORDINATOR, is_near, unused_port
from networks import eventually


def start(net, *names, outbound):
    for name in names:
        net.start(name, *["--outbound-only"] * (name in outbound))


def test_five_sites_of_which_two_are_outbound_only_survive_a_restart_of_each(sites):
    net, hidden = sites("abcde"), ("b", "c")
    start(net, COORDINATOR, *"abcde", outbound=hidden)
    net.converges()
    assert "outbound-only: b - c." in net.says(COORDINATOR, "Converged")
    assert [link["id"] for link in net.state("b")["neighbors"]] == ["a"]
    net.has_saved(*"abcde")
    net.stop(COORDINATOR)
    for name in "abcde":
        net.stop(name)
        net.write_data(name)  # So that only a new verdict has the right answer.
        start(net, name, outbound=hidden)
        net.converges()

    # Commands reach them through their neighbors, and at no port of their own.
    assert "b - c" in net.says("e", "Converged")
    links = [link for state in net.status("e")["agents"] for link in state["neighbors"]]
    assert {link["url"] for link in links if link["id"] in hidden} == {
        f"{net.url('a')}/through/b",
        f"{net.url('d')}/through/c",
    }
    net.run("fault", net.url("e"), "delay", "--ms", "1", "--agents", "b")
    assert net.state("b")["faults"] == ["delay"] and not net.state("a")["faults"]
    net.run("restart", net.url("e"), "--set", "method.name=nrc")
    net.converges(start=1)
    assert is_near(json.loads(net.run("result", net.url("e"), "--json"))["solution"], net.optimum())

    net.tables["b"] = np.tile(net.tables["b"], (300, 1))  # Several frames long.
    rows = "u,v,y\n" + "\n".join(",".join(map(repr, row)) for row in net.tables["b"].tolist())
    assert net.http.post(f"{net.url('a')}/through/b/v1/rows", content=rows).is_success
    net.converges()

    net.stop("b")
    net.says("e", "Agent b: it is outbound-only, and does not call")


def test_a_split_is_named_before_the_run_begins(sites):
    net = sites("abc", "path")
    start(net, COORDINATOR, *"abc", outbound="bc")
    assert "[a, b], [c]" in net.says(COORDINATOR, "both ends of b - c are outbound-only")
    assert "graph split" in net.log(COORDINATOR) and net.state("a")["status"] == "starting"
    net.stop("b")
    net.start("b")
    net.converges()


def test_a_link_that_rounds_need_is_named_and_can_go_through_neighbors(sites):
    net = sites("abc")
    net.write_scenario(0.0, '[method]\nname = "nrc"\nschedule = "rounds"\n')
    start(net, COORDINATOR, *"abc", outbound="bc")
    net.says(
        COORDINATOR, "needs every link. To give them each other's addresses, run `peeropt link"
    )
    net.run("link", net.url(COORDINATOR), "b", "c")
    net.converges()


def test_an_outbound_only_agent_joins_and_its_twin_is_refused(sites):
    net = sites("ab")
    net.start_all()
    net.write_data("c")
    net.sponsors["c"] = ["a"]
    net.start("c", "--outbound-only")
    net.converges("abc")
    net.write_data("twin")
    net.start("twin", "--outbound-only", agent="c")
    assert net.ends("twin") == 2 and "already running" in net.log("twin")
    net.converges("abc")


def test_an_agent_that_calls_but_cannot_be_called_is_told_of_the_flag(sites):
    net = sites("ab")
    net.start(COORDINATOR)
    net.start("a")
    net.start("b", "--url", f"127.0.0.1:{unused_port()}")
    assert "Agent b: nothing listens" in net.says(COORDINATOR, "start it with --outbound-only")
    eventually(lambda: "--outbound-only" in net.log("b"))
