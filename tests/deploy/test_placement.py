"""Many agents in a container, and deployments that grow."""

import json
import os
import random
import re
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import version
from itertools import pairwise
from urllib.parse import quote

import networkx as nx
import pytest
import yaml
from deploy.image import REPOSITORY
from deploy.namespaces import interpolate, read_compose
from deployment import COORDINATOR

from agent_service.service.checksums import checksum_of
from peeropt.cli import container
from peeropt.cli.groups import _places
from peeropt.deploy import kubernetes
from peeropt.deploy.packing import crossings, pack


@pytest.fixture
def study(tmp_path):
    """Writes the scenario of these sites, in the order of their names, and returns its path. If
    not `named`, it is a regression, whose sites go by number."""

    def write(*names, named=True):
        for name in names:
            rows = f"agent,power,s\n{name},1,1\n" if named else f"x,y\n1,2\n2,{ord(name[0])}\n"
            (tmp_path / f"{name}.csv").write_text(rows, "utf-8")
        files = json.dumps([f"{name}.csv" for name in sorted(names)])
        kind = '"cartography"' if named else '"least_squares"\ntarget = "y"'
        ids = f"[network]\nagents = {json.dumps(sorted(names))}\n" * named
        (tmp_path / "study.toml").write_text(f"[problem]\nkind = {kind}\ndata = {files}\n{ids}")
        return tmp_path / "study.toml"

    return write


def services_in(out):
    return read_compose((out / "docker-compose.yml").read_text())["services"]


def resources_in(out):
    documents = yaml.safe_load_all((out / "kubernetes.yml").read_text())
    return {(one["kind"], one["metadata"]["name"]): one for one in documents}


@pytest.mark.parametrize(
    ("graph", "size", "fewest"),
    [(nx.cycle_graph(60), 10, 6), (nx.ring_of_cliques(8, 6), 6, 8), (nx.path_graph(25), 10, 2)],
)
def test_neighbors_share_a_container_whatever_their_order(graph, size, fewest):
    neighbors = {str(node): list(map(str, graph[node])) for node in graph}
    agents = random.Random(0).sample(list(neighbors), len(neighbors))
    groups = pack(agents, neighbors, size)
    assert sorted(agent for group in groups for agent in group) == sorted(agents)
    assert {len(group) for group in groups[:-1]} == {size}
    assert crossings(groups, neighbors).total() == fewest


@pytest.mark.parametrize("size", [1, 10])
def test_one_more_agent_changes_only_the_coordinator(deploy, tmp_path, size):
    found = []
    for count in (100, 101):
        words = (f"--set=network.agents={count}", "--per-container", size, "--out", tmp_path)
        deploy("compose", *words)
        found.append(services_in(tmp_path))
    before, after = found
    changed = [name for name in after if after[name] != before.get(name)]
    assert changed == ["coordinator", f"agent-{100 // size}"]
    ranges = [one["environment"]["PEEROPT_INDEX"] for name, one in after.items() if "-" in name]
    assert sorted(index for text in ranges for index in _places(text)) == list(range(101))
    assert ranges[-1] == ("100" if size == 1 else "100-100")


@pytest.mark.parametrize("size", [1, 2])
def test_a_site_that_sorts_in_the_middle_moves_nobody(deploy, study, tmp_path, size):
    out = tmp_path / "out"
    deploy(
        "compose", study("aarhus", "cork", "delft", "e$ f"), "--per-container", size, "--out", out
    )
    before = services_in(out)
    deploy("compose", study("aarhus", "bern", "cork", "delft", "e$ f"), "--out", out)
    after = services_in(out)
    assert [name for name in before if after[name] != before[name]] == ["coordinator"]
    mounted = {}
    for service in (one for name, one in after.items() if name.startswith("agent-")):
        settings = service["environment"]
        ids = json.loads(settings["PEEROPT_IDS"]) if size > 1 else [settings["PEEROPT_ID"]]
        sources = {one["target"]: one["source"] for one in service["volumes"][2:]}
        assert len(sources) == len(ids)
        for agent in ids:
            mounted[agent] = sources[settings["PEEROPT_DATA"].replace("{id}", quote(agent))]
    assert mounted == {agent: str(tmp_path / f"{agent}.csv") for agent in mounted}
    assert len(mounted) == 5


def test_sites_that_go_by_number_keep_their_numbers_and_links(deploy, study, tmp_path):
    def deployed(names, *words):
        path = study(*names, named=False)
        deploy("compose", path, "--out", tmp_path, "--set=network.topology=path", *words)
        agents = [one for name, one in services_in(tmp_path).items() if "-" in name]
        files = {
            int(one["environment"]["PEEROPT_ID"]): one["volumes"][2]["source"][2] for one in agents
        }
        edges = tomllib.loads((tmp_path / "coordinator.toml").read_text())["network"]["edges"]
        assert [files[i] + files[j] for i, j in edges] == list(map("".join, pairwise(names)))
        return files

    assert deployed("acd") == {0: "a", 1: "c", 2: "d"}
    assert deployed("abcd") == {0: "a", 1: "c", 2: "d", 3: "b"}
    assert deployed("abd") == {0: "a", 2: "d", 3: "b"}
    assert deployed("abd", '--set=faults=[{kind="pause", agents=[1]}]') == dict(enumerate("abd"))


def test_a_share_keeps_its_file_when_another_comes_before_it(deploy, tmp_path):
    (tmp_path / "s.toml").write_text('[problem]\nkind = "cartography"\ndata = "all.csv"\n')
    for rows in ("b,1,1\nc,2,1\n", "a,3,2\nb,1,1\nc,2,1\n"):
        (tmp_path / "all.csv").write_text(f"agent,power,s\n{rows}")
        deploy("compose", tmp_path / "s.toml", "--out", tmp_path)
    assert [path.read_text()[-6] for path in sorted(tmp_path.glob("shares/*"))] == ["b", "c", "a"]


def test_pods_keep_their_sites_and_only_the_coordinator_is_replaced(deploy, study, tmp_path):
    def sent(*names):
        printed = deploy("kubernetes", study(*names), "--out", tmp_path)
        script = (tmp_path / "send-data.sh").read_text()
        files = re.findall(r"^send peeropt-agent-\d+ \w+ (\w+)", script, re.M)
        assert (
            tomllib.loads((tmp_path / "coordinator.toml").read_text())["network"]["agents"] == files
        )
        return files, resources_in(tmp_path), printed.err

    _, before, _ = sent("aarhus", "cork", "delft")
    files, after, notes = sent("aarhus", "bern", "cork", "delft")
    assert files == ["aarhus", "cork", "delft", "bern"] and "delete" not in notes
    after["StatefulSet", "peeropt-agent"]["spec"]["replicas"] -= 1
    assert {name for kind, name in after if after[kind, name] != before[kind, name]} == {
        "peeropt-coordinator"
    }
    files, _, notes = sent("aarhus", "bern", "delft")
    assert files == ["aarhus", "bern", "delft"] and "kubectl delete pod peeropt-agent-1\n" in notes


def test_claims_stay_as_they_are_or_deploy_says_what_to_delete(
    deploy, study, tmp_path, monkeypatch
):
    def claims(mib):
        monkeypatch.setattr(kubernetes, "_largest_mib", lambda plan: mib)
        notes = deploy("kubernetes", study("a", "b"), "--out", tmp_path).err
        spec = resources_in(tmp_path)["StatefulSet", "peeropt-agent"]["spec"]
        return spec["volumeClaimTemplates"], "kubectl delete statefulset peeropt-agent" in notes

    first, smaller, larger = claims(2000), claims(1), claims(9000)
    assert first == smaller and not first[1]
    assert larger[0] != first[0] and larger[1]


def test_a_pod_of_a_group_waits_for_the_files_that_it_is_sent(deploy, study, tmp_path, monkeypatch):
    deploy("kubernetes", study("a", "b c", "d"), "--per-container", 3, "--out", tmp_path)
    resources = resources_in(tmp_path)
    (tmp_path / "ids").write_text(resources["ConfigMap", "peeropt-placement"]["data"]["0"])
    pod = resources["StatefulSet", "peeropt-agent"]["spec"]["template"]["spec"]
    verb, pattern = pod["initContainers"][0]["args"]
    lines = re.findall(r"^send .*", (tmp_path / "send-data.sh").read_text(), re.M)
    targets = [tmp_path / shlex.split(line)[4][1:] for line in lines]
    (tmp_path / "data").mkdir()
    monkeypatch.setattr("os.environ", {"PEEROPT_IDS_FILE": str(tmp_path / "ids")})
    monkeypatch.setattr("signal.signal", lambda *unused: None)
    monkeypatch.setattr("time.sleep", lambda seconds: seconds < 1 and targets.pop().touch())
    assert len(targets) == 3
    assert container.main([verb, f"{tmp_path}{pattern}"]) == 0 and not targets


def test_an_agent_waits_until_it_has_its_own_data(sites):
    net = sites("ab")
    checksums = "".join(f'{one} = "{checksum_of(net.folder / f"{one}.csv")}"\n' for one in "ab")
    net.write_scenario(0.0, f"[network.checksums]\n{checksums}")
    own, other = ((net.folder / f"{name}.csv").read_bytes() for name in "ba")
    (file := net.folder / "b.csv").write_bytes(other)
    for name in (COORDINATOR, *"ab"):
        net.start(name)
    net.says(COORDINATOR, "does not have the data that was deployed for agent b")
    file.write_bytes(own)
    net.converges()
    net.stop(COORDINATOR)
    file.write_bytes(other)
    assert "another checksum" in net.run("reload", net.url("a"), "b", status=2)
    net.stop("b")
    net.start("b")
    net.says("b", "b.csv has another checksum")


def test_deploy_works_out_the_neighbor_table_and_says_what_to_do(deploy):
    words = ("compose", "--set=network.agents=200", "--set=network.topology=ring")
    crowded = deploy(*words).err  # Two entries for each of 200 links, and four for each container.
    assert re.search(r"Warning: .* 1,200 of the 1,024 .*--per-container 2 .*gc_thresh3=", crowded)
    roomy = deploy(*words, "--per-container", 2).err
    assert " 600 of the 1,024" in roomy and "Warning" not in roomy


def test_each_study_has_a_name_of_its_own(deploy, tmp_path):
    def name(folder, *words):
        (path := tmp_path / folder / "My study.toml").parent.mkdir(exist_ok=True)
        path.write_text('[problem]\nkind = "logistic"\n')
        deploy("compose", path, "--out", path.parent / "deployment", *words)
        return yaml.safe_load((path.parent / "deployment/docker-compose.yml").read_text())["name"]

    assert name("a") == name("a", "--set=network.agents=3") != name("b")
    assert name("a", "--name=trial") == name("a") == "trial"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([], [8000, 8080, 8100, 8101]),
        (["--ports=off"], []),
        (["--ports=page=9000, agents=20000"], [8000, 9000, 20000, 20001]),
        (["--ports=off,page=1234"], [1234]),
        (["--set=network.agents=1000"], [8000, 8080, *range(8100, 8400)]),
    ],
)
def test_published_ports(deploy, words, expected):
    usual = ("--set=network.agents=2", "--set=network.topology=ring")
    ports = re.findall(r"127.0.0.1:(\d+):", deploy("compose", *usual, *words).out)
    assert list(map(int, ports)) == expected


@pytest.fixture
def own_cost(tmp_path):
    """It imports a module beside it, and that one a package, and late a library."""
    files = {
        "placed_cost.py": "import json, numpy, peeropt\nfrom placed_helper import SHIFT\n"
        "def make(index):\n"
        "    return peeropt.Cost(lambda x: (x[0] - SHIFT) ** 2, lambda x: 2 * (x - SHIFT))\n",
        "placed_helper.py": "from placed_tools.sizes import SHIFT\n"
        "def later():\n    import trustme, not_installed_here\n",
        "placed_tools/__init__.py": "",
        "placed_tools/sizes.py": "SHIFT = 3.0\n",
        "unrelated.py": "import pytest\n",
        "s.toml": '[problem]\nkind = "custom"\nstart = [1.0]\ncost = "placed_cost.py:make"\n',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    yield tmp_path / "s.toml"
    for name in [name for name in sys.modules if name.startswith("placed_")]:
        del sys.modules[name]


def test_a_cost_brings_the_modules_beside_it_and_its_requirements(deploy, own_cost, tmp_path):
    notes = deploy("compose", own_cost, "--out", out := tmp_path / "out").err
    services = services_in(out)
    assert [one["target"] for one in services["agent-0"]["volumes"][2:]] == [
        f"/plugins/placed_{name}" for name in ("cost.py", "helper.py", "tools")
    ]
    line = f"RUN pip install --no-cache-dir trustme=={version('trustme')} && pip check\n"
    assert line in (out / "Dockerfile").read_text() and "not_installed_here" in notes
    assert line in services["token"]["build"]["dockerfile_inline"]

    deploy("kubernetes", own_cost, "--out", out)
    resources = resources_in(out)
    volumes = resources["StatefulSet", "peeropt-agent"]["spec"]["template"]["spec"]["volumes"]
    for item in next(one for one in volumes if one["name"] == "plugins")["configMap"]["items"]:
        assert re.fullmatch(r"[\w.-]+", item["key"])
        (path := out / "plugins" / item["path"]).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(resources["ConfigMap", "peeropt-plugins"]["data"][item["key"]])
    words = [sys.executable, "-c", "import placed_helper; print(placed_helper.SHIFT)"]
    assert subprocess.check_output(words, cwd=out / "plugins", text=True) == "3.0\n"


def test_a_policy_goes_to_the_agents_alone(deploy, study, tmp_path):
    (policy := tmp_path / "rules.toml").write_text("min_rows = 2\n")
    for system in ("compose", "kubernetes"):
        deploy(system, study("a", "b"), "--policy", policy, "--out", tmp_path)
    workloads = {key: one for key, one in resources_in(tmp_path).items() if key[0] != "ConfigMap"}
    for named, expected in (
        (services_in(tmp_path), ["agent-0", "agent-1"]),
        (workloads, [("StatefulSet", "peeropt-agent")]),
    ):
        assert [name for name, one in named.items() if "/policy" in str(one)] == expected
    policy.write_text("min_rose = 2\n")
    assert "min_rows" in deploy("compose", "--policy", policy, status=2).err


def test_compose_and_the_schemas_accept_every_variant(deploy, check, study, own_cost, tmp_path):
    (tmp_path / "rules.toml").write_text("min_rows = 2\n")
    named = study("a", "$b: c", "${d}", "é")
    variants = [
        ["clinics"],
        ["clinics", "--per-container=5", "--image=team/opt:2"],
        [named, "--policy", tmp_path / "rules.toml"],
        [named, "--per-container=3"],
        [own_cost, "--per-container=2"],
        ["localization", "--per-container=4", "--no-allow-faults"],
    ]
    folders = [tmp_path / f"out-{k}" for k in range(len(variants))]
    for words, out in zip(variants, folders, strict=True):
        deploy("kubernetes", *words, "--out", out)
        deploy("compose", *words, "--out", out, *["--ports=off"] * (out is folders[1]))
    report = check("kubernetes-validate", "--strict", *(out / "kubernetes.yml" for out in folders))
    assert report.count("passed") == sum(len(resources_in(out)) for out in folders)
    files = [out / "docker-compose.yml" for out in (*folders, REPOSITORY)]
    check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files)
    for file in files:
        found = json.loads(check("docker-compose", "--file", file, "config", "--format", "json"))
        for name, service in read_compose(file.read_text())["services"].items():
            given = found["services"][name].get("environment", {})  # With each dollar doubled.
            assert interpolate(given, "") == service.get("environment", {})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compose", "--per-container=0"], "from 1 to 1,000"),
        (["compose", "--name=My Study"], "small letters"),
        (["compose", "--ports=page=99999"], "--ports takes"),
        (["compose", "--ports=agents=8075"], "agent-5 cannot have port 8080"),
        (["compose", "--ports=page=8000"], "cannot both"),
        (["kubernetes", "--ports=off"], "for Compose"),
        (["compose", "--out=."], "placement.json is damaged"),
    ],
)
def test_bad_input_is_named(deploy, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "placement.json").write_text('{"version": 2}')
    assert message in deploy(*words, status=2).err
    assert os.listdir() == ["placement.json"]
