"""A coordinator and agents, started one by one on loopback, as an operator has them."""

import json
import os
import secrets
import shutil
import signal
import socket
import ssl
import time
from contextlib import suppress
from itertools import count

import httpx
import numpy as np
import trustme
from networks import eventually

COORDINATOR = "coordinator"
# Below the ports that the system hands out by itself, so that a stopped service's stays free.
_PORTS = count(os.getpid() % 100 * 100)


def unused_port():
    while True:
        port = 10_000 + next(_PORTS) % 10_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def ridge(tables, l2):
    """The least-squares coefficients of the pooled rows, with the free intercept last."""
    table = np.vstack(list(tables))
    design = np.c_[table[:, :-1], np.ones(len(table))]
    return np.linalg.solve(design.T @ design + np.diag([l2, l2, 0]), design.T @ table[:, -1])


def is_near(x, expected):
    return bool(x) and np.linalg.norm(x - expected) < 1e-6 * np.linalg.norm(expected)


class Deployment:
    """Services go by name: an agent's id, `COORDINATOR`, or another word for a second process."""

    def __init__(self, forker, folder, founders="abc", topology="ring", seed=0):
        self.forker, self.folder, self.founders = forker, folder, list(founders)
        self.topology, self.token, self.scheme = topology, secrets.token_hex(8), "http"
        self.processes, self.ports, self.tables, self.sponsors = {}, {}, {}, {}
        self.env = {"PEEROPT_TOKEN": self.token, "PEEROPT_ALLOW_FAULTS": "1"}
        self._rng, self._commands = np.random.default_rng(seed), count()
        self.trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        self.target = "y"
        self.write_scenario(0.0)
        for agent in founders:
            self.write_data(agent)

    def trust(self, tls):
        headers = {"authorization": f"Bearer {self.token}"}
        self.http = httpx.Client(headers=headers, verify=tls, timeout=60, trust_env=False)

    def secure(self):
        """From here on, under TLS. The authority is in `ca.pem`, and its certificate in `good.pem`;
        `foreign.pem` is from another authority."""
        ours, foreign = trustme.CA(), trustme.CA()
        ours.cert_pem.write_to_path(ca := self.folder / "ca.pem")
        for name, authority in (("good", ours), ("foreign", foreign)):
            issued = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
            issued.write_to_path(self.folder / f"{name}.pem")
        self.env |= {"PEEROPT_TLS_CA": "ca.pem", "PEEROPT_TLS_CERT": "good.pem"}
        self.scheme, tls = "https", ssl.create_default_context(cafile=ca)
        tls.load_cert_chain(self.folder / "good.pem")
        self.trust(tls)
        return tls

    def __enter__(self):
        return self

    def __exit__(self, *details):
        self.stop(*self.processes)
        self.http.close()

    def write_data(self, name, target=None):
        """New rows. Every file has one size and time stamp, as from an archive."""
        x = self._rng.normal(size=(30, 2))
        y = x @ self._rng.normal([1, -2]) + self._rng.normal(size=30)
        self.tables[name] = np.c_[x, y]
        self.write_header(name, target)

    def write_header(self, name, target=None):
        path, header = self.folder / f"{name}.csv", f"u,v,{target or self.target}"
        np.savetxt(path, self.tables[name], "%+.17e", ",", header=header, comments="")
        os.utime(path, (1.7e9, 1.7e9))

    def fill_disk(self, name, is_full=True):
        """No state can be saved while a folder has the name of its draft."""
        draft = self.folder / f"{name}-state" / "agent.json.new"
        while is_full and not draft.is_dir():
            with suppress(FileExistsError):  # A save is under way.
                draft.mkdir()
        if not is_full:
            draft.rmdir()

    def write_scenario(self, l2, more="", target=None):
        self.l2, target = l2, target or self.target
        problem = f'kind = "least_squares"\ntarget = "{target}"\nl2 = {l2}'
        network = f'agents = {json.dumps(self.founders)}\ntopology = "{self.topology}"'
        (self.folder / "study.toml").write_text(
            f"[problem]\n{problem}\n[network]\n{network}\n{more}"
        )

    def optimum(self, members=None):
        return ridge((self.tables[agent] for agent in members or self.founders), self.l2)

    def url(self, name):
        if name not in self.ports:
            self.move(name)
        return f"{self.scheme}://127.0.0.1:{self.ports[name]}"

    def move(self, name):
        """Its next start is on another port."""
        self.ports[name] = unused_port()

    def lose_state(self, name):
        shutil.rmtree(self.folder / f"{name}-state", ignore_errors=True)

    def start(self, name, *more, agent=None, **env):
        """An agent joins if it has `sponsors`. Keywords are PEEROPT_ variables."""
        words = ["coordinator", "study.toml"]
        if name != COORDINATOR:
            words = ["agent", "--id", agent or name, "--data", f"{name}.csv"]
            words += ["--state-dir", f"{name}-state"]
            sponsors = self.sponsors.get(agent or name, ())
            joins = [word for one in sponsors for word in ("--join", self.url(one))]
            words += joins or ["--coordinator", self.url(COORDINATOR)]
        words += ["--port", self.url(name).rpartition(":")[2], *more]
        log = self.folder / f"{name}.log"
        self.processes[name] = self.forker.start(words, self._environment(env), self.folder, log)

    def _environment(self, more):
        return self.env | {f"PEEROPT_{key.upper()}": str(value) for key, value in more.items()}

    def start_all(self):
        for name in (COORDINATOR, *self.founders):
            self.start(name)
        self.converges()

    def join(self, agent, *sponsors):
        self.write_data(agent)
        self.sponsors[agent] = sponsors
        self.start(agent)

    def send(self, name, number):
        self.forker.signal(self.processes[name], number)

    def is_running(self, name):
        return name in self.processes and self.forker.exit_status(self.processes[name]) is None

    def ends(self, name):
        """Wait for its exit status."""
        eventually(lambda: not self.is_running(name), 60)
        return self.forker.exit_status(self.processes[name])

    def stop(self, *names, by=signal.SIGKILL):
        for name in names:
            self.send(name, by)
        for name in names:
            self.ends(name)

    def log(self, name):
        with suppress(FileNotFoundError):
            return (self.folder / f"{name}.log").read_text()
        return ""

    def run(self, *words, status=0, **env):
        """What the command prints."""
        name = f"command-{next(self._commands)}"
        log = self.folder / f"{name}.log"
        self.processes[name] = self.forker.start(words, self._environment(env), self.folder, log)
        assert self.ends(name) == status, (words, self.log(name))
        del self.processes[name]
        return self.log(name)

    def status(self, name):
        return json.loads(self.run("status", self.url(name), "--json"))

    def result(self, name, *more):
        return json.loads(self.run("result", self.url(name), "--json", *more))

    def says(self, name, words):
        """Wait until `peeropt status` has these words in its message, and return that."""
        eventually(lambda: self.http.get(f"{self.url(name)}/healthz"), 60)
        deadline = time.monotonic() + 60
        while words not in (message := self.status(name)["message"]):
            assert time.monotonic() < deadline, message
            time.sleep(0.2)
        return message

    def state(self, name):
        return self.http.get(f"{self.url(name)}/v1/state").json()

    def converges(self, members=None, start=None):
        """Wait until all these agents hold the optimum of their pooled rows."""
        members = list(members or self.founders)

        def has_converged(agent):
            state = self.state(agent)
            is_current = start in (None, state["start"])
            return is_current and is_near(state["answer"], self.optimum(members))

        for agent in members:
            eventually(lambda: has_converged(agent) or time.sleep(0.15), 60)  # noqa: B023

    def has_saved(self, *agents):
        """Wait until their state on disk is that of their latest verdict."""

        def is_saved(agent):
            saved = json.loads((self.folder / f"{agent}-state" / "agent.json").read_text())
            return saved["bookmark"] and is_near(
                saved["bookmark"]["x"], np.array(self.state(agent)["x"])
            )

        eventually(lambda: all(map(is_saved, agents)), 60)
