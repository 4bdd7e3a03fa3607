"""A seeded drill of operators' mistakes, on real processes.

    python tests/drill.py FIRST LAST [AT_ONCE]

Each seed draws a network and a few of the mistakes in `drill_mistakes.py`. Right after a command,
some or all agents are killed and started again. Whatever `peeropt status` advises is done, and the
network must then reach the optimum of the pooled rows of its members under the current scenario.
Meanwhile no agent may certify a wrong answer, and no answer may have a site that was removed.
"""

import asyncio
import random
import re
import shlex
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
from deployment import COORDINATOR, Deployment, is_near, ridge
from drill_mistakes import MISTAKES
from forked import Forker
from networks import eventually

from agent_service.errors import InputError
from agent_service.service.access import Access
from peeropt.running.client import Client
from peeropt.running.overview import overview

SEEDS_A_DECK = 7  # So many seeds in a row make every mistake once, in a drawn order.
_TIMEOUT_S = 120  # For the network to settle, on a busy machine.
_LOOK_S = 1.0
_LASTING_S = 6  # Advice to remove the agent at fault is taken at once, and other advice then.
TALLY = Counter()  # Of the mistakes made, and of the advice taken.


class Drill:
    """`agents` are all that have been started, `out` those of them that are removed, and `unwell`
    those that are at fault, and so are neither asked nor killed."""

    def __init__(self, forker, folder, seed):
        self.draw = draw = random.Random(seed)
        deck, hand = divmod(seed, SEEDS_A_DECK)
        self.mistakes = random.Random(deck).sample(MISTAKES, len(MISTAKES))[hand::SEEDS_A_DECK]
        founders, topology = (
            "abcde"[: draw.choice([3, 3, 4, 5])],
            draw.choice(["ring", "star", "complete"]),
        )
        self.net = Deployment(forker, folder, founders, topology, seed)
        self.agents, self.out, self.story = list(founders), set(), [f"{topology} of {founders}"]
        self.unwell = set()
        self.l2_of = {}  # By run.
        self.earlier = {}  # The rows that agents had before the latest mistake.

    def play(self):
        with self.net:
            self.begin()
            for mistake in self.mistakes:
                self.story.append(mistake.__name__)
                self.earlier = dict(self.net.tables)
                mistake(self)
                self.recover()
                TALLY[mistake.__name__] += 1
            assert self.net.status(self.draw.choice(self.agents))["status"] == "converged"
            for log in self.net.folder.glob("*.log"):
                assert "Traceback" not in log.read_text(), log

    # What must hold.

    def look(self, at):
        """The network's status, from the code that `peeropt status` runs."""

        async def read():
            async with Client(self.net.url(at), Access(self.net.token)) as client:
                return overview(await client.discover(brief=False), client.troubles(), client.url)

        try:
            seen = asyncio.run(read())
        except InputError as error:
            return {"status": "unknown", "message": str(error), "agents": []}
        for state in seen["agents"]:
            if seen["status"] == "converged" and state["id"] not in self.out:
                assert not self.out & set(state.get("members", ())), state
            if state["status"] == "converged" and (l2 := self.l2(state)) is not None:
                versions = (self.net.tables, self.net.tables | self.earlier)
                optima = (ridge(map(rows.get, state["members"]), l2) for rows in versions)
                assert any(is_near(state["answer"], x) for x in optima), state
        return seen

    def l2(self, state):
        """Of the scenario that the agent says it is in."""
        if state["run"] not in self.l2_of:
            with suppress(httpx.HTTPError, KeyError):
                run = self.net.http.get(f"{self.net.url(state['id'])}/v1/run", timeout=3).json()
                self.l2_of[run["run"]] = run["problem"]["l2"]
        return self.l2_of.get(state["run"])

    def is_right(self, seen):
        members = sorted(set(self.agents) - self.out)
        states = [state for state in seen["agents"] if state["id"] in members]
        return (seen["status"], len(states)) == ("converged", len(members)) and all(
            sorted(state["members"]) == members
            and is_near(state["answer"], self.net.optimum(members))
            for state in states
        )

    def settle(self):
        """Follow the advice of `status` until the answer is right, and it has no more. Each piece
        is taken once, so one that does not work stays in the message until the time is up."""
        deadline, advice, since, taken = time.monotonic() + _TIMEOUT_S, (), 0.0, set()
        at = self.entry()
        while True:
            seen = self.look(at := self.entry() if at in self.out else at)
            if (latest := self.advice_in(seen["message"])) != advice:
                advice, since = latest, time.monotonic()
            is_plain = advice[:1] == ("remove",) and set(advice[1:]) <= self.unwell
            if (
                advice
                and advice not in taken
                and (is_plain or time.monotonic() > since + _LASTING_S)
            ):
                taken.add(advice)
                self.obey(at, *advice)
                deadline = time.monotonic() + _TIMEOUT_S
            elif not advice and self.unwell <= self.out and self.is_right(seen):
                return
            assert time.monotonic() < deadline, f"at {at}, {seen['status']}: {seen['message']}"
            time.sleep(_LOOK_S)

    def advice_in(self, message):
        """The first command's words without the address, or that the coordinator be started."""
        if "start the coordinator" in message.lower() and not self.net.is_running(COORDINATOR):
            return (COORDINATOR,)
        found = re.search(r"`peeropt (.*?)`", message)
        name, _, *words = shlex.split(found[1]) if found else (None, None)
        return (name, *sorted(words)) if name else ()

    def obey(self, at, name, *words):
        TALLY[f"advice: {name}"] += 1
        if name == COORDINATOR:
            self.have_coordinator(True)
        else:
            self.command(name, *words, at=at)

    def recover(self):
        """Once all agents are mended and started, all must get back into the answer."""
        self.unwell.clear()
        self.settle()
        for _ in range(3):  # On a busy machine one may be slow enough to be removed again.
            if self.out:
                self.command("readmit", *sorted(self.out))
                self.settle()
        assert not self.out

    # What an operator does.

    def pick(self, agents=None):
        self.story.append(agent := self.draw.choice(agents or self.agents))
        return agent

    def well(self):
        return [one for one in self.agents if one not in self.unwell and self.net.is_running(one)]

    def entry(self):
        """A founder to ask: one that is a member, if there is any."""
        founders = [one for one in self.well() if one in self.net.founders]
        return self.draw.choice([one for one in founders if one not in self.out] or founders)

    def command(self, name, *words, at=None, kills=True, **env):
        """What it prints. It has been acknowledged, so it must outlast the kills that follow."""
        at = at or self.entry()
        self.story.append(f"({' '.join([name, *words])} at {at})")
        eventually(lambda: self.net.state(at)["run"], _TIMEOUT_S)
        printed = self.net.run(name, self.net.url(at), *words, **env)
        self.out |= set(words) if name == "remove" else set()
        self.out -= set(words) if name == "readmit" else set()
        well = self.well()
        count = self.draw.choice([0, 1, len(well) - 1, len(well), len(well)]) if kills else 0
        if names := self.draw.sample(well, count):
            self.stop(*names)
            self.story.append(f"kill[{' '.join(names)}]")
            for one in names:
                self.net.start(one)
        return printed

    def dwell(self):
        """No time at all, or long enough for links to go down and the coordinator to go on."""
        time.sleep(self.draw.choice([0, 0, 0.5, 7]))

    def start_in_any_order(self, names):
        names = self.draw.sample(names, len(names))
        late = self.draw.choice(names)
        self.story.append(f"[{' '.join(names)}]")
        for name in names:
            if name == late:
                self.dwell()
            self.net.start(name)

    def stop(self, *names):
        self.net.stop(*names, by=self.draw.choice([signal.SIGKILL, signal.SIGTERM]))

    def have_coordinator(self, wanted):
        if wanted != self.net.is_running(COORDINATOR):
            self.story.append("+coordinator" if wanted else "-coordinator")
            (self.net.start if wanted else self.stop)(COORDINATOR)

    def begin(self):
        absent = self.pick() if self.draw.random() < 0.25 else None
        self.start_in_any_order([COORDINATOR, *(one for one in self.agents if one != absent)])
        if absent:
            self.unwell.add(absent)
            self.settle()
            self.net.start(absent)
        self.recover()


def play(forker, seed):
    """None if the seed passes. Otherwise what happened, and where the services' logs are kept."""
    folder = Path(tempfile.mkdtemp(prefix=f"drill-{seed}-"))
    drill = Drill(forker, folder, seed)
    try:
        drill.play()
    except Exception:
        story, replay = " ".join(drill.story), f"python tests/drill.py {seed} {seed + 1}"
        return f"seed {seed}: {story}\n{traceback.format_exc(-3)}Logs: {folder}\nReplay: {replay}"
    return shutil.rmtree(folder)


def failures(forker, seeds, at_once):
    """A seed mostly waits, so several run at once."""
    with ThreadPoolExecutor(at_once) as threads:
        yield from filter(None, threads.map(lambda seed: play(forker, seed), seeds))


if __name__ == "__main__":
    first, last, at_once = [*map(int, sys.argv[1:]), 6][:3]
    failed = 0
    with Forker() as forks:
        for failure in failures(forks, range(first, last), at_once):
            failed += 1
            print(failure, end="\n\n", flush=True)
    print(", ".join(f"{name} {count}" for name, count in sorted(TALLY.items())))
    print(f"{last - first - failed} of {last - first} seeds passed")
    sys.exit(bool(failed))
