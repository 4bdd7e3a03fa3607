"""Agents that were started one by one: what their routes show, and what their logs keep."""

import json

import markers
import pytest
import tomli_w
from deployment import COORDINATOR, Deployment
from networks import eventually

WRONG = [
    ({"target": "name", "features": ["age"]}, "column 'name': a cell is not a number"),
    ({"target": "cd4", "features": ["name"], "categorical": ["name"]}, "may stand for persons"),
    ({"formula": "cd4 ~ ward"}, "too few rows for its name"),
    ({"target": 3, "skip_rows": 4, "header": True}, "may be one of data"),
]


@pytest.fixture
def net(forker, tmp_path):
    with Deployment(forker, tmp_path, "ab") as deployment:
        yield deployment


def serve(net, **problem):
    if net.is_running(COORDINATOR):
        net.stop(COORDINATOR)
    settings = {"problem": {"kind": "least_squares"} | problem, "network": {"agents": ["a", "b"]}}
    (net.folder / "study.toml").write_text(tomli_w.dumps(settings))
    net.start(COORDINATOR)


def says(net, site, words):
    return eventually(lambda: words in net.state(site)["message"], 60)


def logged(net, site, event):
    entries = map(json.loads, net.log(site).splitlines())
    return [entry for entry in entries if entry["event"] == event]


def replies(net, site):
    """From every route that can be read, and from each that makes the agent read a table."""
    url, http = net.url(site), net.http
    paths = http.get(f"{url}/openapi.json").json()["paths"]
    readable = [path for path, methods in paths.items() if "get" in methods and "{" not in path]
    assert {"/v1/state", "/v1/events", "/metrics"} <= set(readable)
    yield from (http.get(url + path, params={"count": 1}).content for path in readable)
    yield http.post(f"{url}/v1/restart", json={"dry_run": True}).content
    yield http.post(f"{url}/v1/rows", content=f"{markers.cells(site)}\n1,2\n").content
    yield http.post(f"{url}/v1/reload").content


def test_no_route_shows_a_cell(net):
    serve(net, target="cd4", features=["age"])
    for site in "ab":
        markers.write_site(net.folder, site)
        net.start(site)
    says(net, "a", "Converged")
    path = net.folder / "a.csv"
    path.write_text(path.read_text().replace(markers.cells("a")[5][1], "zqx"))
    told = list(replies(net, "a"))
    assert b"column 'age'" in told[-1]
    markers.write_site(net.folder, "a")
    for problem, words in WRONG:
        serve(net, **problem)
        says(net, "a", words)
        told += [*replies(net, "a"), *replies(net, "b")]
    assert markers.find_marker(told) is None
    assert any("Zqx Person aa" in entry["error"] for entry in logged(net, "a", "model refused"))


def test_a_site_that_refuses_stays_up_and_logs_what_is_done_with_its_rows(net):
    (net.folder / "policy.toml").write_text('columns = ["u", "y"]\naccept_rows = false\n')
    net.start(COORDINATOR)
    net.start("a")
    net.start("b", "--policy", "policy.toml")
    says(net, "a", "its policy allows only columns")
    assert "its policy allows only columns" in net.status(COORDINATOR)["message"]
    serve(net, formula="y ~ u")
    for site in "ab":
        says(net, site, "Converged")
    assert [entry["problem"]["formula"] for entry in logged(net, "b", "model")] == ["y ~ u"]

    rows = (net.folder / "b.csv").read_bytes()
    refusal = net.http.post(f"{net.url('b')}/v1/rows", content=rows)
    assert refusal.status_code == 403 and "accept_rows" in refusal.text
    assert logged(net, "b", "rows refused")
    assert net.http.post(f"{net.url('a')}/v1/rows", content=rows).is_success
    assert logged(net, "a", "rows replaced")[0]["by"] == "127.0.0.1"
    result = json.loads(net.run("result", net.url("a"), "--json"))
    assert [agent.get("posted", False) for agent in result["agents"]] == [True, False]
    assert "agent a came over HTTP" in result["warnings"][0]
