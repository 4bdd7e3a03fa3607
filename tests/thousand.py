"""The Compose file for 1,000 agents at 50 a container, run in network namespaces.

As root, with iproute2: python tests/thousand.py FOLDER [AGENTS [PER_CONTAINER]]

It must converge from nothing within 90 s and 6 GB, survive the kill of one container's process with
the coordinator stopped, and stay within Linux's neighbor table. FOLDER keeps the kernels and logs.
"""

import json
import os
import signal
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np
from deploy import image as images
from deploy.namespaces import Project, wait_for
from pooled import pooled_optimum, relative_error

from agent_service.problems.regression.rows import generate_rows
from peeropt import Scenario
from peeropt.cli import main
from peeropt.running.setup import prepare

MOST_SECONDS, MOST_BYTES, MOST_ENTRIES = 90, 6e9, 1024


class Run:
    """Follows the agents by their logs, since reading 1,000 states would slow them."""

    def __init__(self, project, count, expected):
        self.project, self.count, self.expected = project, count, expected
        self.containers = [name for name in project.services if name.startswith("agent-")]
        self.entries = 0

    def converged(self, since):
        """When the last agent converged, if all have since then."""
        latest = {}
        for name in self.containers:
            for line in self.project.log(name).splitlines():
                if '"event": "status"' in line and line.endswith("}"):
                    entry = json.loads(line)
                    latest[entry["agent"]] = entry
        times = [
            datetime.fromisoformat(entry["time"]).timestamp()
            for entry in latest.values()
            if entry["status"] == "converged"
        ]
        return len(times) == self.count and min(times) > since and max(times)

    def step(self, title, act):
        """Do something, wait for the pooled optimum, and return the seconds that it took."""
        used, began = self.project.usage()[0], time.time()
        act()
        ended = wait_for(lambda: self.converged(began) or time.sleep(1), title, 600)
        now_used, peaks, held = self.project.usage()
        self.entries = max(self.entries, self.project.neighbor_entries())
        print(
            f"{title}: {ended - began:.1f} s, {now_used - used:.0f} s of processor, "
            f"{held / 1e9:.2f} GB ({peaks / 1e9:.2f} GB of resident peaks), "
            f"{self.entries} entries, load {os.getloadavg()[0]:.1f}",
            flush=True,
        )
        status = json.loads(self.command("status", "--json"))
        assert status["status"] == "converged" and len(status["agents"]) == self.count
        assert max(relative_error(one["x"], self.expected) for one in status["agents"]) < 1e-6
        return ended - began

    def command(self, name, *words):
        began, used = time.monotonic(), sum(os.times()[2:4])
        done = self.project.execute("page", "peeropt", name, "http://agent-0:8000", *words)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
        seconds, used = time.monotonic() - began, sum(os.times()[2:4]) - used
        print(f"  peeropt {name}: {seconds:.1f} s, {used:.1f} s of its own processor", flush=True)
        return done.stdout

    def look_at_page(self):
        def shown():
            reply = self.project.request("page", "/api/network")
            return reply and reply.is_success and reply.json()["status"] == "converged" and reply

        began, reply = time.monotonic(), wait_for(shown, "the page shows converged")
        print(f"  page: {time.monotonic() - began:.1f} s, {len(reply.content) / 1e6:.1f} MB")


def check(folder, count=1000, per_container=50):
    work = Path(tempfile.mkdtemp(dir=folder))
    work.chmod(0o755)
    scenario, out = work / "crowd.toml", work / "out"
    scenario.write_text(f'[problem]\nkind = "logistic"\n[network]\nagents = {count}\n')
    words = ["deploy", "compose", scenario, "--out", out, "--per-container", per_container]
    assert main(list(map(str, words))) == 0
    setup = prepare(Scenario.load(scenario))
    sites = [generate_rows(setup.problem, one.seat()) for one in setup.assignments.values()]
    table = np.hstack([[column.values for column in (*s.features, s.target)] for s in sites]).T
    image = images.borrow(folder / "image", ["logistic"])
    with Project(out / "docker-compose.yml", image, work) as project:
        run = Run(project, count, pooled_optimum("logistic", table))
        seconds = run.step("From nothing", project.start_all)
        run.look_at_page()
        solution = json.loads(run.command("result", "--json"))["solution"]
        assert relative_error(solution, run.expected) < 1e-6
        run.command("fault", "heal")
        used = project.usage()[0]
        time.sleep(10)
        print(f"  idle: {(project.usage()[0] - used) / 10:.2f} cores")
        peaks = project.usage()[1]
        assert project.stop("coordinator") == 0
        project.stop(victim := run.containers[1], signal.SIGKILL)
        wait_for(lambda: not run.converged(0) or time.sleep(1), "its neighbors miss it")
        run.step("After a kill", lambda: project.start(victim))
        peaks = max(peaks, project.usage()[1])
    assert seconds < MOST_SECONDS and peaks < MOST_BYTES and run.entries < MOST_ENTRIES


if __name__ == "__main__":
    (home := Path(sys.argv[1]).resolve()).mkdir(exist_ok=True)
    check(home, *map(int, sys.argv[2:]))
