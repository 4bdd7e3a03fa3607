import json
import os
import re
import socket
import subprocess
import sys

import pytest
from deployment import Deployment
from networks import PEEROPT, write_scenario
from pooled import Sites, relative_error

import peeropt
from agent_service.methods import BUILT_IN as METHODS
from agent_service.network.faults import Fault
from peeropt.cli import main
from peeropt.running.scenario import BUILT_IN


@pytest.fixture
def sites(tmp_path):
    return Sites.draw(tmp_path, 3)


@pytest.fixture
def path(sites, tmp_path):
    return str(write_scenario(tmp_path / "s.toml", sites))


def test_run_prints_only_json(sites, path):
    done = subprocess.run([*PEEROPT, "run", path, "--json"], capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"]) == (0, "converged")
    assert result["names"] == ["x0", "x1", "intercept"]
    assert relative_error(result["solution"], sites.optimum()) < 1e-8
    assert [agent["id"] for agent in result["agents"]] == [0, 1, 2]
    assert all(agent["bytes_sent"] > agent["messages_sent"] > 0 for agent in result["agents"])
    assert "Warning" not in done.stderr


def test_the_answer_names_its_coefficients(sites, path, capsys):
    assert main(["simulate", path]) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("x1 "))
    assert float(row.split()[1]) == pytest.approx(sites.optimum()[1], rel=1e-7)


def test_a_run_that_does_not_converge_exits_1(path, capsys):
    assert main(["simulate", path, "--set", "stop.updates=2"]) == 1
    assert "not an answer" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (["problem.data=gone.csv"], "gone.csv"),
        (["problem.target=z"], "'z'"),
        (["stop.tolerence=1"], "Did you mean 'tolerance'"),
        (["netwrok.agents=1"], "Did you mean 'network'"),
        (["method.name=nrcc"], "Did you mean 'nrc'"),
        (["method.shedule=rounds"], "Did you mean 'schedule'"),
        (["stop.seconds=soon"], "stop.seconds"),
        (["network.edges=[[0, 1]]"], "not connected"),
        (["problem.data=site0.csv", "network.agents=100"], "fewer than the 100 agents"),
        (["network.agents=100000", "problem.data=site0.csv"], "10"),
        (["method.name=nrc", "problem.l1=1"], "cannot handle a nonsmooth regularizer. Use 'auto'"),
        (["method.name=fnrc", "method.schedule=async"], "only with schedule = 'rounds'"),
        (["method=nrc"], "Did you mean method.name=nrc?"),
        (["version=2"], "version 1, not 2"),
        (["seed"], "section.key=value"),
        (["seed.x=1", "seed=2", "seed.y=3"], "no such place"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(path, capsys, changes, complaint):
    assert main(["simulate", path, "--json", *(f"--set={change}" for change in changes)]) == 2
    printed = capsys.readouterr()
    assert complaint in printed.err
    assert not printed.out


def test_bad_data_is_refused_live_too(sites, path, capfd):
    sites.paths[1].write_text("x0,other,y\n1,2,0\n3,4,1\n")
    assert main(["run", path]) == 2
    complaint = capfd.readouterr().err
    assert "x1" in complaint and "Traceback" not in complaint


@pytest.mark.parametrize("service", ["agent", "coordinator"])
def test_a_service_names_a_setting_that_it_cannot_use(service, forker, tmp_path):
    with Deployment(forker, tmp_path) as lab, socket.create_server(("127.0.0.1", 0)) as busy:
        lab.env, port = {}, str(busy.getsockname()[1])
        assert port in lab.run(service, "--port", port, status=2)
        assert "needs a token" in lab.run(service, "--host", "0.0.0.0", status=2)
        lab.env = {"PEEROPT_LOG_LEVEL": "verbose"}
        assert "'verbose' is not one of debug, info" in lab.run(service, status=2)


def python(code, **env):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | env
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_fresh_process_loads_its_kernels_from_the_cache():
    peeropt.simulate()
    log = python("import peeropt; peeropt.simulate()", NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log


def test_an_agent_imports_nothing_of_the_front():
    code = "import sys, agent_service.service.lifecycle, agent_service.problems.regression\n"
    loaded = python(code + "print(*sys.modules)").split()
    heavy = {"peeropt", "coordinator", "networkx", "matplotlib", "pandas", "pyarrow", "joblib"}
    assert not heavy & set(loaded)


def help_of(capsys, *words):
    with pytest.raises(SystemExit):
        main([*words, "--help"])
    return capsys.readouterr().out


def test_every_example_and_method_is_listed(capsys):
    def words(text):
        return set(re.findall(r"[\w-]+", text))

    for command in ([], ["run"], ["compare"]):
        assert {*BUILT_IN, *METHODS} <= words(help_of(capsys, *command))
    for mistake, names in ((["?"], BUILT_IN), (["--set", "method.name=?"], METHODS)):
        assert main(["simulate", *mistake]) == 2
        assert set(names) <= words(capsys.readouterr().err)


def test_every_key_of_a_fault_is_a_flag_with_help(capsys):
    text = help_of(capsys, "fault").partition("options:")[2]
    for key in Fault.model_fields.keys() - {"kind"}:
        assert re.search(rf"--{key.replace('_', '-')} (N|A,B( \[A,B ...\])?)\s+[A-Z]", text), key
