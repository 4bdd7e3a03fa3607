"""`result`, and Ctrl-C."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from networks import command, eventually, is_running, network_up, write_scenario
from pooled import Sites, relative_error

import peeropt
from peeropt.cli import main


def result(capsys, *words):
    status = main(["result", *map(str, words), "--json"])
    return status, json.loads(capsys.readouterr().out)


def converged(capsys, *words):
    return eventually(lambda: (found := result(capsys, *words))[0] == 0 and found[1])


def test_a_networks_result_is_saved_and_predicts_once_its_launcher_is_killed(tmp_path, capsys):
    sites, out = Sites.draw(tmp_path, 4), tmp_path / "out"
    with network_up(write_scenario(tmp_path / "s.toml", sites), "--processes", 2) as (_, network):
        pids = [service["pid"] for service in (network["coordinator"], *network["agents"])]
        assert all(map(is_running, pids))
        url = network["agents"][2]["url"]
        found = converged(capsys, url, "--out", out)
        assert relative_error(found["solution"], sites.optimum()) < 1e-7
        assert found["members"] == [0, 1, 2, 3] and found["history"]

        assert main(["status", url]) == 0
        _, *rows, _, summary = capsys.readouterr().out.splitlines()
        assert [row.split()[0] for row in rows] == ["0", "1", "2", "3"]
        assert summary.startswith("converged: ") and summary.lower().count("converged") == 1

        assert main(["fault", url, "crash", "--agents", "1"]) == 0
        capsys.readouterr()
        status, found = result(capsys, url)
        assert (status, found["status"]) == (1, "stopped") and "agent 1" in found["message"]

    eventually(lambda: not any(map(is_running, pids)), seconds=20)
    assert main(["predict", str(out), str(sites.paths[0])]) == 0
    predicted = [float(line.split(",")[1]) for line in capsys.readouterr().out.splitlines()[1:]]
    *slopes, intercept = sites.optimum()
    scores = sites.tables[0][:, :-1] @ slopes + intercept
    assert predicted == pytest.approx(1 / (1 + np.exp(-scores)), rel=1e-6)
    assert main(["result", url]) == 2
    assert "answers at" in capsys.readouterr().err


def test_an_allocation_comes_in_the_order_that_a_local_run_gives(capsys):
    with network_up("ofdma", "--processes", 1) as (_, network):
        found = converged(capsys, network["agents"][-1]["url"])
    local = peeropt.simulate("ofdma").to_dict()
    assert found.keys() == local.keys() and found["names"] == local["names"]
    assert [entry["power"] for entry in found["allocation"]] == found["solution"]


@pytest.mark.parametrize("verb", ["run", "simulate"])
def test_ctrl_c_prints_and_saves_the_point_reached(verb, tmp_path):
    endless = '[stop]\nseconds = 1e6\n[[faults]]\nkind = "pause"\nstart_s = 1e5\n'
    endless += '[method]\nname = "d-gradient"\n'
    path = write_scenario(tmp_path / "s.toml", Sites.draw(tmp_path, 3), endless)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with command(verb, path, "--out", tmp_path / "out", **pipes) as process:
        next(line for line in process.stderr if " error " in line)
        process.send_signal(signal.SIGINT)
        printed, complaints = process.communicate(timeout=60)
    assert process.returncode == 1 and "Traceback" not in complaints
    assert printed.startswith("Interrupted after") and "not an answer" in printed
    saved = peeropt.Result.load(tmp_path / "out")
    assert saved.status == "stopped" and saved.names == ["x0", "x1", "intercept"]
    assert np.isfinite(saved.solution).all() and saved.solution.any()


INTERRUPTED = """
import signal, sys
from peeropt.cli import main
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
status = main(sys.argv[1:])
signal.setitimer(signal.ITIMER_REAL, 0)
sys.exit(status)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGALRM")
def test_unbuffered_output_is_whole_although_a_write_is_interrupted(tmp_path):
    scenario = tmp_path / "wide.toml"
    scenario.write_text(
        '[problem]\nkind = "least_squares"\nvariables = 40\n[network]\nagents = 120'
    )
    words = [sys.executable, "-u", "-c", INTERRUPTED, "simulate", scenario, "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, bufsize=0) as process:
        first = process.stdout.read(1)
        time.sleep(0.2)  # The pipe is full meanwhile.
        printed = first + process.stdout.read()
    assert len(printed) > 2**16 + 2**12
    assert len(json.loads(printed)["agents"]) == 120
