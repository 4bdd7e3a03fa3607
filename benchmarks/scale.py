"""The largest runs, how costs grow with size, and the very first start."""

import asyncio
import json
import os
import subprocess
import sys
import tempfile

from probes import cpu_seconds, family, medians, megabytes, timed

import peeropt

# In a process of its own, so that its peak memory is that run's alone. `getrusage` would give the
# parent's peak, if that is higher.
_SIMULATE = """
import json, re, sys, time, peeropt
peak = lambda: int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 1024
peeropt.simulate()
before, began = peak(), time.perf_counter()
result = peeropt.simulate(peeropt.Scenario(json.loads(sys.argv[1])))
assert result.success, result.message
sent = sum(agent["messages_sent"] for agent in result.agents)
print(json.dumps([time.perf_counter() - began, peak() - before, sent, result.agents[0]["updates"]]))
"""


def _generated(agents, rows=100, variables=4):
    problem = {"kind": "logistic", "rows": rows, "variables": variables, "l2": 30.0}
    return {"problem": problem, "network": {"agents": agents}, "stop": {"seconds": 600}}


def _simulate(settings):
    """Seconds, megabytes, messages and updates."""
    command = [sys.executable, "-c", _SIMULATE, json.dumps(settings)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


async def _live(agents):
    async with peeropt.live(peeropt.Scenario(_generated(agents)), processes=2) as network:
        result = await network.result()
        assert result.success, result.message
        workers = set(network.pids.values())
        sent = sum(agent["messages_sent"] for agent in result.agents)
        memory = sum(map(megabytes, family(os.getpid())[1:])) / agents
        return result.seconds, sent / agents, sum(map(cpu_seconds, workers)) / sent, memory


def sizes(bench):
    for agents in (100, 1000):

        def once(agents=agents):
            found, in_all = timed(asyncio.run, _live(agents))
            return *found, in_all

        seconds, sent, cpu, memory, in_all = medians(bench.repeats, once)
        yield f"{agents} live agents: {seconds:.1f} s, {in_all:.0f} s with the start and the end"
        yield f"  per agent: {sent:.0f} messages, {memory:.2f} MB"
        yield f"  per message: {seconds / sent / agents * 1e6:.0f} us, {cpu * 1e6:.0f} us of CPU"
    for agents in (1000, 10_000):
        seconds, memory, sent, _ = _simulate(_generated(agents))
        each = (
            f"{seconds / sent * 1e6:.0f} us per message, {memory / agents * 1e3:.0f} kB per agent"
        )
        yield f"{agents} simulated agents: {seconds:.1f} s, {each}"
    for rows in (10**5, 10**6):
        settings = _generated(10, rows // 10, 20)
        seconds, memory, _, _ = medians(bench.repeats, lambda s=settings: _simulate(s))
        each = f"{seconds / rows * 1e6:.1f} us and {memory * 2**20 / rows:.0f} bytes per row"
        yield f"{rows:,} rows of 20 variables: {seconds:.2f} s, {each}"
    seconds, _, _, updates = _simulate(_generated(10, 400, 2000))
    yield f"2,000 variables, 4,000 rows, 10 agents: {seconds:.1f} s in {updates} all-reduces"


def cold(bench):
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache}

        def run():
            command = [sys.executable, "-m", "peeropt", "run"]
            subprocess.run(command, check=True, capture_output=True, env=env)

        first, second = timed(run)[1], timed(run)[1]
    yield f"run: {first:.1f} s cold, {second:.1f} s warm, {first - second:.1f} s compiling"
