"""Compose files, run in network namespaces under real faults.

PEEROPT_TEST_NAMESPACES=1 runs the committed file, and =all generated ones too.
PEEROPT_TEST_IMAGE=DIR uses the Dockerfile's own install there, in place of this interpreter.
"""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from deploy import image as images
from deploy.namespaces import TOOLS, Project, wait_for
from pooled import pooled_optimum, relative_error

from agent_service.problems.regression.rows import generate_rows
from peeropt import Scenario
from peeropt.cli import main
from peeropt.running.overview import overview
from peeropt.running.setup import prepare

SWITCH = os.environ.get("PEEROPT_TEST_NAMESPACES")
pytestmark = pytest.mark.skipif(
    SWITCH not in ("1", "all") or not all(map(shutil.which, TOOLS)) or os.geteuid() != 0,
    reason="needs root, iproute2, nftables and PEEROPT_TEST_NAMESPACES=1",
)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    if home := os.environ.get("PEEROPT_TEST_IMAGE"):
        return images.build(Path(home).resolve())
    return images.borrow(tmp_path_factory.mktemp("image"), ["logistic"])


class Drill:
    """Disturbs a running project, and checks that it comes back to `expected`."""

    def __init__(self, project, expected):
        self.project, self.expected = project, expected
        self.agents = [name for name in project.services if name.startswith("agent-")]
        self.token = (project.volume("token") / "token").read_text().strip()
        self.verdict_at = None

    def ask(self, name, path, method="GET"):
        return self.project.request(name, path, method, authorization=f"Bearer {self.token}")

    def state(self, name):
        reply = self.ask(name, "/v1/state")
        return reply and reply.json()

    def reaches(self, status):
        def look():
            self.seen = overview({n.removeprefix("agent-"): self.state(n) for n in self.agents})
            stale = (
                status == "converged"
                and self.seen["agents"][0].get("verdict_at_s") == self.verdict_at
            )
            return self.seen["status"] == status and not stale

        wait_for(look, status)
        return self.seen

    def converges(self):
        """By a verdict that is newer than the last one, and at the pooled optimum."""
        states = self.reaches("converged")["agents"]
        self.verdict_at = states[0]["verdict_at_s"]
        assert max(relative_error(state["x"], self.expected) for state in states) < 1e-6

    def neighbors(self, name):
        return [f"agent-{link['id']}" for link in self.state(name)["neighbors"]]

    def kill_and_restart(self, name):
        address, witness = self.project.addresses[name], self.neighbors(name)[0]
        self.project.stop(name, signal.SIGKILL)
        wait_for(
            lambda: any(link["health"] == "down" for link in self.state(witness)["neighbors"]),
            "a neighbor misses it",
        )
        self.project.start(name)
        assert self.project.addresses[name] != address
        self.converges()

    def split_and_heal(self):
        half = len(self.agents) // 2
        sides = self.agents[:half], self.agents[half:]
        for side, others in (sides, sides[::-1]):
            for name in side:
                self.project.drop(name, others)

        def is_split():
            groups = self.reaches("partitioned")["groups"]
            apart = all(len({agent < half for agent in group}) == 1 for group in groups)
            return apart and all(one["status"] == "partitioned" for one in self.seen["agents"])

        wait_for(is_split, "every agent reports the split")
        assert sum(map(self.project.heal, self.agents)) > 0
        self.converges()

    def leave_connections_half_open(self, name):
        """It dies with its goodbyes lost, and is back at the same address."""
        address, neighbors = self.project.addresses[name], self.neighbors(name)
        for neighbor in neighbors:
            self.project.drop(neighbor, [name])
        self.project.stop(name, signal.SIGKILL)
        dead = {neighbor: self.project.connections(neighbor, address) for neighbor in neighbors}
        assert any(dead.values())
        for neighbor in neighbors:
            self.project.heal(neighbor)
        self.project.start(name, address)
        self.converges()
        wait_for(
            lambda: not any(dead[one] & self.project.connections(one, address) for one in dead),
            "the dead connections are closed",
        )

    def change_scenario(self, l2, expected):
        """Two agents restart before the coordinator does, and the rest not at all."""
        before, environment = (
            self.state("agent-0")["run"],
            self.project.services["coordinator"]["environment"],
        )
        text = environment["PEEROPT_SCENARIO_TEXT"]
        environment["PEEROPT_SCENARIO_TEXT"] = text.replace("[problem]", f"[problem]\nl2 = {l2}")
        for name in self.agents[:2]:
            assert self.project.stop(name) == 0
            self.project.start(name)
        self.converges()
        self.project.start("coordinator")
        wait_for(lambda: self.state("agent-0")["run"] not in ("", before), "another run begins")
        self.expected = expected
        self.converges()
        assert self.project.stop("coordinator") == 0

    def under_packet_loss(self, percent, disturb):
        for name in self.agents:
            self.project.drop(name, percent=percent)
        disturb()
        assert sum(map(self.project.heal, self.agents)) > 0

    def page_shows(self, status):
        def shown():
            reply = self.project.request("page", "/api/network")
            return reply and reply.is_success and reply.json()["status"] == status

        wait_for(shown, f"the page shows {status}")

    def shut_down(self):
        for name in [*self.agents, "page"]:
            assert self.project.stop(name) == 0, self.project.log(name)
            assert "Traceback" not in self.project.log(name)
            assert self.token not in self.project.log(name)


def test_the_committed_file_converges_again_after_each_fault(image, tmp_path):
    setup = prepare(Scenario.load("clinics"))
    sites = [generate_rows(setup.problem, one.seat()) for one in setup.assignments.values()]
    table = np.hstack([[column.values for column in (*s.features, s.target)] for s in sites]).T
    with Project(images.REPOSITORY / "docker-compose.yml", image, tmp_path) as project:
        project.up()
        drill = Drill(project, pooled_optimum("logistic", table))
        drill.converges()
        assert project.request("agent-0", "/v1/state").status_code == 401
        assert project.execute("agent-0", "id", "-u").stdout == "10001\n"
        assert "Read-only" in project.execute("agent-0", "touch", "/token/more").stderr
        assert project.stop("coordinator") == 0

        drill.under_packet_loss(10, lambda: drill.kill_and_restart("agent-6"))
        drill.split_and_heal()
        drill.leave_connections_half_open("agent-2")
        drill.change_scenario(50.0, pooled_optimum("logistic", table, 50.0))

        assert project.stop("page") == 0
        project.start("page")
        drill.page_shows("converged")
        status = project.execute("page", "peeropt", "status", "http://agent-0:8000", "--json")
        assert len(json.loads(status.stdout)["agents"]) == len(drill.agents) >= 8
        kernels = Path(image.environment["PEEROPT_KERNELS"])
        used = project.execute(
            "agent-0", "find", image.environment["NUMBA_CACHE_DIR"], "-type", "f"
        )
        assert len(used.stdout.splitlines()) == len(list(kernels.glob("*/*"))) > 0
        drill.shut_down()


@pytest.mark.skipif(SWITCH != "all", reason="takes minutes; set PEEROPT_TEST_NAMESPACES=all")
def test_thirty_agents_on_their_own_rows_converge_again_after_each_fault(image, tmp_path):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1500, 4)) * [1, 10, 0.1, 3]
    table = np.c_[features, features @ [1, 0.1, -5, 0] + rng.logistic(size=1500) > 0.5]
    np.savetxt(tmp_path / "all.csv", table, delimiter=",", header="a,b,c,d,y", comments="")
    scenario, out = tmp_path / "thirty.toml", tmp_path / "out"
    scenario.write_text(
        '[problem]\nkind = "logistic"\ndata = "all.csv"\ntarget = "y"\n'
        '[network]\nagents = 30\ntopology = "geometric"\n'
    )
    assert main(["deploy", "compose", str(scenario), "--out", str(out)]) == 0
    with Project(out / "docker-compose.yml", image, tmp_path / "run") as project:
        project.up()
        drill = Drill(project, pooled_optimum("logistic", table))
        drill.converges()
        assert project.execute("agent-3", "wc", "-l", "/data/table.csv").stdout.split()[0] == "51"
        assert project.stop("coordinator") == 0
        drill.kill_and_restart("agent-7")
        drill.split_and_heal()
        drill.leave_connections_half_open("agent-11")

        def add_rows():
            more = np.c_[features[:40], np.ones(40)]
            with (out / "shares" / "agent-3.csv").open("a") as file:
                np.savetxt(file, more, delimiter=",")
            drill.expected = pooled_optimum("logistic", np.r_[table, more])
            assert drill.ask("agent-3", "/v1/reload", "POST").is_success
            drill.converges()

        drill.under_packet_loss(10, add_rows)
        drill.page_shows("converged")
        drill.shut_down()


@pytest.mark.skipif(SWITCH != "all", reason="takes minutes; set PEEROPT_TEST_NAMESPACES=all")
def test_a_site_is_added_to_groups_and_only_the_coordinator_is_replaced(image, tmp_path):
    rng, tables, out = np.random.default_rng(0), {}, tmp_path / "out"

    def deploy(names):
        for name in sorted(set(names) - tables.keys()):
            x = rng.normal(size=(50, 2))
            tables[name] = np.c_[x, x @ [1, -1] + rng.logistic(size=50) > 0]
            np.savetxt(
                tmp_path / f"{name}.csv", tables[name], delimiter=",", header="a,b,y", comments=""
            )
        files = json.dumps([f"{name}.csv" for name in names])
        (path := tmp_path / "s.toml").write_text(
            f'[problem]\nkind = "logistic"\ntarget = "y"\ndata = {files}\n'
        )
        assert main(["deploy", "compose", str(path), "--out", str(out), "--per-container=3"]) == 0
        return pooled_optimum("logistic", np.vstack([tables[name] for name in names]))

    def converges(expected):
        def has_converged():
            done = project.execute("page", "peeropt", "result", "http://agent-0:8000", "--json")
            solution = done.returncode == 0 and json.loads(done.stdout)["solution"]
            return solution and relative_error(solution, expected) < 1e-6

        wait_for(has_converged, "the pooled optimum")

    expected = deploy("acdefg")
    with Project(out / "docker-compose.yml", image, tmp_path / "run") as project:
        project.up()
        converges(expected)
        expected = deploy("abcdefg")
        assert project.update() == ["coordinator", "agent-2"]
        converges(expected)
