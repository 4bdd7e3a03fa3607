"""Power flow on PGLib-OPF's cases, beside their published costs, Ipopt, HiGHS and ADMM.

python benchmarks/power_flow.py cases FOLDER [MODELS [MOST_BUSES]]
python benchmarks/power_flow.py faults FOLDER | live FOLDER | exchanges FOLDER [AREAS]

FOLDER has the .m files, and baseline.csv with the columns `case`, `buses` and `ac`.
"""

import csv
import os
import sys
import time
from pathlib import Path
from statistics import fmean, median

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from grids import load, programs
from power_flow_peers import Grid, admm

import peeropt

FAULTS = {
    "30% loss": {"kind": "loss", "probability": 0.3},
    "a slow area": {"kind": "slow", "agents": [1], "factor": 20},
    "a crash": {"kind": "crash", "agents": [1], "start_s": 0.03, "duration_s": 1},
}
GOAL, MOST_ITERATIONS = 1e-4, 20_000  # Of ADMM.


def scenario(path, model, areas=None, **sections):
    """By default with an area for about 30 buses."""
    areas = areas or min(32, max(3, round(len(load(path)["bus"]) / 30)))
    problem = {"kind": "power_flow", "data": path, "model": model, "areas": areas}
    return peeropt.Scenario({"problem": problem, **sections})


def ieee(folder, buses):
    return Path(folder, f"pglib_opf_case{buses}_ieee.m")


def mean(result, count):
    return fmean(agent[count] for agent in result.agents)


def effort(result):
    return (
        f"{result.status} by {result.details.get('solved_by')}, {mean(result, 'updates'):.0f} "
        f"updates and {mean(result, 'messages_sent'):.0f} messages for each of {len(result.agents)}"
    )


def judge_ac(grid, result, published):
    violation = grid.violation(result.details)
    is_right = f"{result.fun:.4e}" == published and violation < 1e-6
    return is_right, f"cost {result.fun:.4e} for {published}, violation {violation:.0e}"


def judge_dc(grid, result, _):
    """Prices that differ may still be right, and are judged by their bound on the cost."""
    prices = np.array([bus["price"] for bus in result.details["buses"]], float)
    cost, theirs = grid.highs()
    error, difference = abs(result.fun / cost - 1), np.abs(prices - theirs).max()
    gap = abs(grid.highs(prices)[0] / cost - 1) if difference > 1e-5 else 0.0
    is_right = max(error, gap, result.details["violation"]) < 1e-6
    return is_right, f"cost off by {error:.0e}, prices by {difference:.0e} $/MWh, gap {gap:.0e}"


def cases(folder, models="ac,dc", most_buses="inf"):
    """Every case, simulated with nothing set."""
    with Path(folder, "baseline.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["buses"]) <= float(most_buses)]
    for model in models.split(","):
        right, false, judge = [], 0, {"ac": judge_ac, "dc": judge_dc}[model]
        for row in sorted(rows, key=lambda row: int(row["buses"])):
            path = Path(folder, f"{row['case']}.m")
            result = peeropt.simulate(scenario(path, model))
            is_right, words = False, result.message
            if result.success:
                is_right, words = judge(Grid(load(path)), result, row["ac"])
            right += [result] if is_right else []
            false += result.success and not is_right
            print(f"{row['case']} {model}: {effort(result)}; {words}", flush=True)
        by_nrc = [result for result in right if result.details["solved_by"] == "nrc"]
        print(f"{model}: {len(right)} of {len(rows)} right, {false} converged elsewhere", end="")
        if by_nrc:
            counts = (median(mean(one, n) for one in by_nrc) for n in ("updates", "messages_sent"))
            words = "; {} by nrc, at a median of {:.0f} updates and {:.0f} messages"
            print(words.format(len(by_nrc), *counts), end="")
        print()


def faults(folder):
    """The 118- and 300-bus AC cases under each fault, against Ipopt."""
    for buses in 118, 300:
        grid = Grid(load(path := ieee(folder, buses)))
        cost = grid.ipopt()[0]
        for name, fault in FAULTS.items():
            result = peeropt.simulate(scenario(path, "ac", faults=[fault]))
            words = result.message
            if result.success:
                error, violation = abs(result.fun / cost - 1), grid.violation(result.details)
                words = f"cost off by {error:.0e}, violation {violation:.0e}"
            print(f"{buses} buses, {name}: {effort(result)}; {words}", flush=True)


def live(folder, repeats=5):
    """The 300-bus AC case in real processes, in turn with Ipopt on the whole case."""
    grid, times = Grid(load(path := ieee(folder, 300))), []
    for _ in range(int(repeats)):
        cost, building, solving = grid.ipopt()
        began = time.perf_counter()
        result = peeropt.run(scenario(path, "ac"))
        if not (result.success and abs(result.fun / cost - 1) < 1e-6):
            raise RuntimeError(f"{result.message} The cost is {result.fun}, not {cost}.")
        times.append((result.seconds, solving, time.perf_counter() - began, building + solving))
    ours, theirs, all_ours, all_theirs = np.median(times, axis=0)
    print(f"Solving: peeropt {ours:.2f} s, Ipopt {theirs:.2f} s, ratio {ours / theirs:.2f}")
    print(f"With start-up: peeropt {all_ours:.2f} s, Ipopt and its model {all_theirs:.2f} s")


def exchanges(folder, areas=4):
    """The 118-bus DC case. An iteration of ADMM is one message each way on every link. peeropt's
    count is of all its messages, to its default tolerance."""
    case = scenario(path := ieee(folder, 118), "dc", int(areas))
    parts, cost = programs(case)[1], Grid(load(path)).highs()[0]
    best, chosen = MOST_ITERATIONS, None
    # From the middle outward, so that a good count soon cuts the poor penalties short.
    for power in sorted(np.arange(4, 8.1, 0.125), key=lambda power: abs(power - 6.25)):
        if iterations := admm(parts, 10**power, cost, GOAL, best):
            best, chosen = iterations, 10**power
    theirs = best * fmean(len(part.view(part.start)["neighbors"]) for part in parts)
    words = (
        f"{best} iterations at a penalty of {chosen:.2g}" if chosen else f"over {best} iterations"
    )
    print(f"ADMM to {GOAL:g}: {words}, {theirs:.0f} messages for each agent", flush=True)
    result = peeropt.simulate(case)
    if not (result.success and max(abs(result.fun / cost - 1), result.details["violation"]) < GOAL):
        raise RuntimeError(f"{result.message} The cost is {result.fun}, not {cost}.")
    print(f"peeropt: {effort(result)}; ratio {mean(result, 'messages_sent') / theirs:.3f}")


if __name__ == "__main__":
    {run.__name__: run for run in (cases, faults, live, exchanges)}[sys.argv[1]](*sys.argv[2:])
