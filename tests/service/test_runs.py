"""The network follows the coordinator's scenario, whatever is restarted first."""

import signal
import socket
import time

from deployment import COORDINATOR, is_near
from networks import eventually


def test_agents_that_restart_first_move_to_a_changed_scenario_and_bring_joiners(ring):
    ring.start_all()
    ring.join("e", "a", "b")
    ring.join("f", "e")
    ring.converges("abcef")
    ring.stop(COORDINATOR, "a", "b", "c")
    for agent in "abc":
        ring.start(agent)
    ring.converges("abcef")
    ring.write_scenario(l2=500)
    ring.start(COORDINATOR)
    ring.converges("abcef")
    assert "leaves out" not in ring.says("a", "Converged")
    eventually(lambda: [one["id"] for one in ring.state("e")["neighbors"]].count("b"))


def test_a_joiner_that_is_down_meanwhile_is_named_until_it_is_back_or_removed(ring):
    ring.start_all()
    for joiner in "ef":
        ring.join(joiner, "a")
    ring.converges("abcef")
    ring.has_saved("e")
    ring.stop(COORDINATOR, "e", "f")
    ring.write_scenario(l2=500)
    ring.start(COORDINATOR)
    ring.converges()
    assert "which had joined an earlier run" in ring.says("b", f"remove {ring.url('b')} ")
    ring.run("remove", ring.url("b"), "f")
    ring.start("e")
    ring.converges("abce")
    assert "earlier run" not in ring.status("b")["message"]


def test_an_unchanged_scenario_disturbs_nothing(ring):
    def marks():
        return [(s["updates"], s["verdict_at_s"], s["survey"]) for s in map(ring.state, "abc")]

    ring.start_all()
    before = marks()
    ring.stop(COORDINATOR)
    ring.start(COORDINATOR, "--exit-when-done")
    assert ring.ends(COORDINATOR) == 0
    time.sleep(0.5)
    assert marks() == before


def test_agents_stay_up_through_a_scenario_that_their_data_does_not_fit(ring):
    ring.start_all()
    ring.stop(COORDINATOR)
    ring.write_scenario(l2=0, target="outcome")
    ring.start(COORDINATOR)
    assert "outcome" in ring.says(COORDINATOR, "does not fit the scenario")
    ring.stop(COORDINATOR)
    ring.write_scenario(l2=7)
    ring.start(COORDINATOR)
    ring.converges()


def test_an_agent_that_missed_a_change_is_named(ring):
    ring.start_all()
    old = ring.state("a")["run"]
    ring.stop(COORDINATOR, "b")
    ring.write_scenario(l2=500)
    ring.start(COORDINATOR)
    eventually(lambda: all(ring.state(one)["run"] not in ("", old) for one in "ac"))
    ring.stop(COORDINATOR)
    ring.start("b")
    ring.says("b", "Agent b: It is still in an earlier run. Start the coordinator")
    ring.start(COORDINATOR)
    ring.converges()


def test_result_gives_no_model_of_another_scenario(ring):
    ring.start_all()
    ring.stop(COORDINATOR)
    ring.write_scenario(l2=500)
    words = "result", ring.url("a"), "--scenario", "study.toml", "--wait", 0, "--out", "model"
    assert "runs another scenario" in ring.run(*words, status=2)
    assert not (ring.folder / "model").exists()
    ring.start(COORDINATOR)
    eventually(lambda: ring.http.get(f"{ring.url(COORDINATOR)}/healthz"))
    assert is_near(ring.result("a")["solution"], ring.optimum())


def test_a_removal_that_no_disk_has_is_not_acknowledged(ring):
    ring.start_all()
    for agent in "ab":
        ring.fill_disk(agent)
    said = ring.run("remove", ring.url("a"), "c", status=2)
    assert "cannot save its state" in said and "Removed" not in said


def test_a_newcomer_that_failed_joins_the_next_run_with_a_file_for_that(ring):
    ring.start_all()
    ring.write_data("e", target="z")
    ring.sponsors["e"] = ["a"]
    ring.start("e")
    assert ring.ends("e") == 2
    ring.stop(COORDINATOR)
    ring.target = "z"
    for agent in "abc":
        ring.write_header(agent)
    ring.write_scenario(l2=500)
    ring.start(COORDINATOR)
    ring.converges()
    ring.start("e")
    ring.converges("abce")


def test_a_sender_that_dies_within_a_message_leaves_no_traceback(ring):
    ring.start_all()
    with socket.create_connection(("127.0.0.1", ring.ports["a"])) as line:
        head = f"POST /v1/messages HTTP/1.1\r\nauthorization: Bearer {ring.token}\r\nhost: a\r\n"
        line.sendall(f"{head}content-length: 99\r\n\r\nhalf".encode())
        ring.state("a")
    ring.state("a")
    ring.stop("a", by=signal.SIGTERM)
    assert "Traceback" not in ring.log("a")
