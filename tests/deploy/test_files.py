"""What `peeropt deploy` writes."""

import csv
import os
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
import yaml
from deploy.image import REPOSITORY
from deploy.namespaces import read_compose

from peeropt import Scenario
from peeropt.cli import container
from peeropt.cli.options import scenario_from
from peeropt.deploy.text import to_toml, to_yaml
from peeropt.running.scenario import BUILT_IN, parse_change
from peeropt.running.setup import prepare

IDS = ["<script>", "a: b", "${HOME}", "$(X)", "$$", "1e3", "n", 'a "b" \\', "=1+1", "é\U0001f600"]
LONG_IDS = [f"agent{k:059}" for k in range(45)]


@pytest.fixture
def sensors(tmp_path):
    """A localization whose sensors have awkward names, in a folder that has one too."""
    folder = tmp_path / "a $b: c"
    folder.mkdir()
    places = np.random.default_rng(0).random((len(IDS), 2))
    with (folder / "ranges.csv").open("w", encoding="utf-8", newline="") as file:
        rows = [
            [name, *place, target, np.hypot(*(place - at))]
            for target, at in (("p", 0.2), ("q", 0.7))
            for name, place in zip(IDS, places, strict=True)
        ]
        csv.writer(file).writerows([["sensor", "x", "y", "target", "range"], *rows])
    (folder / "s.toml").write_text('[problem]\nkind = "localization"\ndata = "ranges.csv"\n')
    return folder / "s.toml"


def planned(scenario, with_data):
    setup = prepare(scenario, with_data=with_data)
    return [one.model_dump() for one in setup.assignments.values()]


def inline_scenario(compose):
    text = compose["services"]["coordinator"]["environment"]["PEEROPT_SCENARIO_TEXT"]
    return Scenario(tomllib.loads(text), "/nowhere")


def binds(service):
    return {one["target"]: one["source"] for one in service["volumes"] if isinstance(one, dict)}


def by_kind(text):
    return {(one["kind"], one["metadata"]["name"]): one for one in yaml.safe_load_all(text)}


def test_the_committed_compose_file_is_the_generators_output(deploy, monkeypatch):
    monkeypatch.chdir(REPOSITORY)
    committed = (REPOSITORY / "docker-compose.yml").read_text()
    hint = "run: peeropt deploy compose clinics > docker-compose.yml"
    assert deploy("compose", "clinics").out == committed, hint
    services = read_compose(committed)["services"]
    assert services.pop("token")["build"] == {"context": "."}
    assert len(services) >= 10
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert service["read_only"] and service["restart"] and service["healthcheck"]
        assert "PEEROPT_TOKEN" not in service["environment"]


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_example_is_planned_alike_without_data(deploy, name):
    compose = read_compose(deploy("compose", name).out)
    assert planned(inline_scenario(compose), False) == planned(Scenario.load(name), True)


@pytest.mark.parametrize(
    "changes",
    [
        ["network.agents=1"],
        ["network.agents=40"],
        ["network.topology=random", "network.directed=true"],
        ["network.phases=3", "network.phase_ms=50", "method.schedule=rounds"],
        ["network.topology=random", "network.pool=4", "problem.bounds=[-inf, 2]"],
        ["network.agents=[2, 0, 1]", "network.edges=[[0, 1], [1, 2]]", "method.name=next"],
        ["network.agents=2", "network.topology=", "network.weights=weights.csv"],
        ["network.agents=", "network.edges=edges.csv", "stop.tolerance=1e-5"],
    ],
)
def test_the_coordinator_plans_what_a_local_run_would(deploy, tmp_path, changes):
    (tmp_path / "weights.csv").write_text("0.75,0.25\n0.25,0.75\n")
    (tmp_path / "edges.csv").write_text("source,target\nleft,hub\nhub,right\n")
    path = tmp_path / "s.toml"
    path.write_text(BUILT_IN["clinics"].read_text())
    compose = read_compose(deploy("compose", path, *(f"--set={one}" for one in changes)).out)
    original = Scenario.load(path, dict(map(parse_change, changes)))
    assert planned(inline_scenario(compose), False) == planned(original, True)


def test_ids_and_paths_stay_text_under_compose(deploy, sensors):
    printed = deploy("compose", sensors)
    compose = read_compose(printed.out)
    agents = [compose["services"][f"agent-{index}"] for index in range(len(IDS))]
    assert [agent["labels"]["peeropt.agent"] for agent in agents] == IDS
    assert planned(inline_scenario(compose), False) == planned(Scenario.load(sensors), True)
    assert os.path.samefile(binds(agents[0])["/data/table.csv"], sensors.with_name("ranges.csv"))
    assert agents[0]["environment"]["PEEROPT_POOLED"] == "1"
    assert "every agent gets all of ranges.csv" in printed.err


def test_ids_stay_text_under_kubernetes(deploy, sensors):
    resources = by_kind(deploy("kubernetes", sensors).out)
    text = resources.pop(("ConfigMap", "peeropt-coordinator"))["data"]["coordinator.toml"]
    assert tomllib.loads(text)["network"]["agents"] == IDS
    assert "$(X)" not in str(resources)


def test_words_that_only_gos_yaml_would_misread_are_quoted():
    assert (
        to_yaml([{"k": ("1e3", "0o7", "y", "N", "1_0")}]) == 'k: ["1e3", "0o7", "y", "N", "1_0"]\n'
    )


def test_toml_comes_back_as_it_was():
    odd = [*IDS, "\x7f\x00\n\t\u2028"]
    settings = {
        "a": odd,
        "b": {key: [{"c": -np.inf}, True, 1e-300] for key in odd},
        "e": [{"f": 1}],
    }
    assert tomllib.loads(to_toml(settings)) == settings


def test_each_agent_mounts_only_its_own_file_and_the_coordinator_none(deploy, tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.csv").write_text("x,y\n1,2\n2,5\n")
    (tmp_path / "b.csv").chmod(0o600)
    (tmp_path / "mine_to_deploy.py").touch()
    (tmp_path / "s.toml").write_text(
        'plugins = ["mine_to_deploy.py"]\n[problem]\nkind = "least_squares"\ntarget = "y"\n'
        'data = ["a.csv", "b.csv", "c.csv"]\n'
    )
    printed = deploy("compose", tmp_path / "s.toml", "--out", tmp_path, "--image", "team/opt:2")
    services = read_compose((tmp_path / "docker-compose.yml").read_text())["services"]
    plugin = {"/plugins/mine_to_deploy.py": "./mine_to_deploy.py"}
    for index, name in enumerate("abc"):
        assert binds(services[f"agent-{index}"]) == {"/data/table.csv": f"./{name}.csv"} | plugin
    assert {*binds(services["coordinator"]).values()} == {"./coordinator.toml", *plugin.values()}
    assert ".csv" not in (tmp_path / "coordinator.toml").read_text()
    assert services["agent-0"]["environment"]["PEEROPT_PLUGIN"] == "mine_to_deploy"
    assert all(one["image"] == "team/opt:2" and "build" not in one for one in services.values())
    assert "read b.csv" in printed.err


def test_kubernetes_resources_refer_to_each_other(deploy, sensors):
    resources = by_kind(deploy("kubernetes", sensors).out)
    agents = resources["StatefulSet", "peeropt-agent"]["spec"]
    assert agents["replicas"] == len(IDS) and agents["podManagementPolicy"] == "Parallel"
    assert resources["Service", agents["serviceName"]]["spec"]["clusterIP"] == "None"
    for (kind, name), resource in resources.items():
        if kind not in ("StatefulSet", "Deployment"):
            continue
        spec, pod = resource["spec"], resource["spec"]["template"]
        selector = resources["Service", name]["spec"]["selector"]
        assert selector.items() <= pod["metadata"]["labels"].items()
        volumes = {volume["name"]: volume for volume in pod["spec"]["volumes"]}
        claims = [claim["metadata"]["name"] for claim in spec.get("volumeClaimTemplates", ())]
        (container,) = pod["spec"]["containers"]
        assert {mount["name"] for mount in container["volumeMounts"]} == {*volumes, *claims}
        assert volumes["token"]["secret"] == {"secretName": "peeropt-token"}
        assert ("data" in claims) == (kind == "StatefulSet")
        assert "PEEROPT_ALLOW_FAULTS" not in [variable["name"] for variable in container["env"]]


# A pod is missing at first, then waits in its init container, and runs its agent once it has data.
KUBECTL = """#!/bin/sh
pod="$PODS/$3"
if [ -e "$pod" ]; then up=agent; elif [ -e "$pod.seen" ]; then up=data; else up=; fi
case "$1 $up $*" in
  get*" data "*.initContainerStatuses* | get*" agent "*.containerStatuses*) echo 2020-01-01 ;;
  "get  "*--ignore-not-found*) touch "$pod.seen" ;;
  "get data "* | "get agent "*) ;;
  "exec $5 "*) exec "$PYTHON" "$8" "$9" "${10}" "$pod" "${12}" ;;
  *) echo "no such pod or container: $*" >&2; exit 1 ;;
esac
"""


def test_the_sender_waits_for_each_pod_and_can_be_run_again(deploy, tmp_path):
    for name in "ab":
        (tmp_path / f"{name} $x.csv").write_text(f"x,y\n1,2\n2,{ord(name)}\n")
    (tmp_path / "s.toml").write_text(
        '[problem]\nkind = "least_squares"\ntarget = "y"\ndata = ["a $x.csv", "b $x.csv"]\n'
    )
    deploy("kubernetes", tmp_path / "s.toml", "--out", tmp_path / "out")
    for name, text in (("kubectl", KUBECTL), ("sleep", "#!/bin/sh\n")):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PODS": tmp_path, "PYTHON": sys.executable}

    def send():
        script = ["sh", tmp_path / "out" / "send-data.sh"]
        return subprocess.run(script, env=os.environ | env, capture_output=True, timeout=120)

    for _ in range(2):
        assert send().returncode == 0
        for index, name in enumerate("ab"):
            received = tmp_path / f"peeropt-agent-{index}"
            assert received.read_text() == (tmp_path / f"{name} $x.csv").read_text()
            received.write_text("stale")
    (tmp_path / "a $x.csv").write_text("changed since the script was written")
    refused = send()
    assert refused.returncode == 1 and b"Could not send pod peeropt-agent-0" in refused.stderr


def test_parquet_data_gets_an_image_with_pyarrow(deploy, tmp_path, monkeypatch):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    for name in "ab":
        parquet.write_table(arrow.table({"x": [1, 2, 4], "y": [2, 5, 7]}), tmp_path / f"{name}.bin")
    path = tmp_path / "s.toml"
    path.write_text('[problem]\nkind = "least_squares"\ntarget = "y"\ndata = ["a.bin", "b.bin"]\n')
    monkeypatch.chdir(REPOSITORY)
    services = read_compose(deploy("compose", path).out)["services"]
    assert services["token"]["build"]["args"] == {"EXTRAS": "[parquet]"}
    assert all(service["image"].endswith("-parquet") for service in services.values())
    for image in ([], ["--image", "team/opt:2"]):
        printed = deploy("kubernetes", path, *image)
        assert "EXTRAS='[parquet]'" in printed.err and "EXTRAS='[parquet]'" in printed.out


def test_the_makefile_prefers_wheels():
    """A source release of numba needs LLVM to build, which few machines have."""
    installs = re.findall(r"pip install.*", (REPOSITORY / "Makefile").read_text())
    assert installs and all("--prefer-binary" in line for line in installs)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--image", "a b"], "--image takes a name"),
        (["--set=network.agents=1001", "--set=network.topology=ring"], "1,000 containers at most"),
        ([f"--set=network.agents={LONG_IDS}", "--set=network.topology=complete"], "use --out DIR"),
        (["--set=problem.data=gone.csv"], "gone.csv"),
        (["--out", "."], "was not written by peeropt"),
        (["--out", "docker-compose.yml/below"], "cannot use"),
    ],
)
def test_bad_input_is_named(deploy, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docker-compose.yml").write_text("mine")
    assert message in deploy("compose", "clinics", *words, status=2).err
    assert (tmp_path / "docker-compose.yml").read_text() == "mine"


def test_a_users_cost_goes_to_the_agents_alone(deploy, tmp_path):
    (tmp_path / "deployed_cost.py").write_text(
        "import peeropt\ndef make():\n    return peeropt.Cost(lambda x: x @ x, lambda x: 2 * x)\n"
    )
    (tmp_path / "s.toml").write_text(
        '[problem]\nkind = "custom"\nstart = [1.0]\ncost = "deployed_cost.py:make"\n'
    )
    services = read_compose(deploy("compose", tmp_path / "s.toml").out)["services"]
    assert services["agent-1"]["environment"]["PEEROPT_COST"] == "deployed_cost:make"
    assert list(binds(services["agent-1"])) == ["/plugins/deployed_cost.py"]
    assert "deployed_cost" not in str(services["coordinator"])


def test_one_variable_switches_the_committed_file_to_tracking(monkeypatch):
    text = (REPOSITORY / "docker-compose.yml").read_text()
    usual, switched = (read_compose(text, example)["services"] for example in ("", "tracking"))
    agents = [name for name in switched if name.startswith("agent-")]
    assert all(switched[name]["environment"] != usual[name]["environment"] for name in agents)
    given = []
    monkeypatch.setattr("os.environ", dict(switched["coordinator"]["environment"]))
    monkeypatch.setattr("signal.signal", lambda *unused: None)
    monkeypatch.setattr(
        "peeropt.cli.services._coordinate", lambda args: given.append(scenario_from(args))
    )
    monkeypatch.setattr("agent_service.service.serving.log_to_stderr", lambda level: None)
    assert container.main(switched["coordinator"]["command"]) == 0
    setup = prepare(given[0], with_data=False)
    assert (setup.problem.kind, len(setup.assignments)) == ("tracking", len(agents))
