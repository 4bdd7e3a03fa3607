"""Services behind a real nginx, and calling out through a real tinyproxy, all on loopback."""

import re
import shutil
import socket
import subprocess
from contextlib import ExitStack

import httpx
import numpy as np
import pytest
from deploy.image import REPOSITORY
from deployment import COORDINATOR, is_near, unused_port
from networks import eventually
from starlette.responses import PlainTextResponse

from agent_service.errors import InputError
from agent_service.service import enrolment
from agent_service.service.access import Access, Guard
from agent_service.service.calling import proxies_in_environment, proxy_for

(BLOCK,) = re.findall(
    r"^```nginx\n(.*?)^```", (REPOSITORY / "docs" / "deploy.md").read_text(), re.M | re.S
)


@pytest.fixture
def program():
    """Start a server, and wait until it listens on `port`. It ends with the test."""
    with ExitStack() as stack:

        def start(port, name, *words):
            if not (path := shutil.which(name) or shutil.which(name, path="/usr/sbin")):
                pytest.skip(f"{name} is absent; .ci/run installs it")
            process = stack.enter_context(subprocess.Popen([path, *map(str, words)]))
            stack.callback(process.terminate)

            def listens():
                assert process.poll() is None
                with socket.socket() as sock:
                    return sock.connect_ex(("127.0.0.1", port)) == 0

            eventually(listens)
            return process

        yield start


@pytest.fixture
def nginx(program, tmp_path):
    def start(port, servers):
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        folders = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
        (tmp_path / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {tmp_path}/nginx.pid; events {{}}\n"
            f"http {{ access_log {tmp_path}/access.log; {folders}\n{servers} }}"
        )
        words = ("-e", tmp_path / "error.log", "-c", tmp_path / "nginx.conf")
        return program(port, "nginx", *words)

    return start


def plain(port, target, more=""):
    """nginx as it is by default: no WebSocket, and its own Host header."""
    return f"server {{ listen 127.0.0.1:{port}; {more} location / {{ proxy_pass {target}; }} }}"


def test_the_manuals_block_serves_an_agent_the_coordinator_and_the_page(sites, nginx):
    """Agent a is behind https, b is plain, and c is outbound-only."""
    net, port = sites("abc"), unused_port()
    net.secure()
    net.scheme, outside = "http", f"https://127.0.0.1:{port}"
    del net.env["PEEROPT_TLS_CERT"]
    block = BLOCK.replace("listen 443", f"listen 127.0.0.1:{port}")
    block = re.sub(r"/etc/nginx/[\w.]+", str(net.folder / "good.pem"), block)
    for usual, name in ((8000, COORDINATOR), (8100, "a"), (8080, "page")):
        block = block.replace(f"http://127.0.0.1:{usual}", net.url(name))
    nginx(port, block)
    by_proxy = ("--coordinator", f"{outside}/coordinator")
    net.start("a", "--url", f"{outside}/north", *by_proxy)
    net.start("b", *by_proxy)
    net.start("c", "--outbound-only", *by_proxy)
    eventually(lambda: "502 Bad Gateway" in net.state("b")["message"])
    net.start(COORDINATOR)
    net.converges()
    assert {link["transport"] for one in "bc" for link in net.state(one)["neighbors"]} == {"stream"}
    assert "\nconverged" in net.run("status", f"{outside}/north")

    words = ["watch", net.url("b"), "--port", net.ports["page"]]
    net.processes["page"] = net.forker.start(words, net.env, net.folder, net.folder / "page.log")
    eventually(lambda: '"status":"converged"' in net.http.get(f"{outside}/api/network").text)
    for origin, status in ((outside, 204), ("https://127.0.0.1:1", 403), ("null", 403)):
        reply = net.http.delete(f"{outside}/api/faults", headers={"origin": origin})
        assert reply.status_code == status

    net.stop("a")
    net.says("b", "its proxy answers 502 Bad Gateway")
    net.run("remove", net.url("b"), "a")
    net.converges("bc")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "https://study.example", "sec-fetch-site": "same-origin"}, 200),
        ({"origin": "https://study.example", "x-forwarded-host": "study.example"}, 200),
        ({"origin": "https://study.example:8443", "host": "study.example"}, 200),
        ({"origin": "https://study.example:8443", "host": "study.example:8080"}, 403),
        ({"origin": "https://study.example"}, 403),
        ({"origin": "https://other.example", "x-forwarded-host": "study.example"}, 403),
        ({"origin": "http://study", "host": "study", "sec-fetch-site": "cross-site"}, 403),
        ({"origin": "null", "x-forwarded-host": ""}, 403),
    ],
)  # fmt: skip
async def test_only_a_services_own_page_may_use_it(headers, status):
    guard = Guard(PlainTextResponse("in"), Access("secret"))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(guard)) as client:
        headers = {"authorization": "Bearer secret", **headers}
        assert (await client.post("http://127.0.0.1:1/", headers=headers)).status_code == status


def test_a_message_too_large_for_a_proxy_is_reported_and_sent_in_parts(sites, nginx):
    net, ports = sites("ab"), {name: unused_port() for name in "ab"}
    draw = np.random.default_rng(0)
    for name in "ab":  # The Hessian of 41 variables takes 7 kB.
        net.tables[name] = table = draw.normal(size=(100, 41))
        header = ",".join([*(f"x{k}" for k in range(40)), "y"])
        np.savetxt(net.folder / f"{name}.csv", table, "%.17g", ",", header=header, comments="")
    limit = "client_max_body_size 2k;"
    nginx(ports["a"], "".join(plain(port, net.url(one), limit) for one, port in ports.items()))
    net.start(COORDINATOR)
    for name, port in ports.items():
        net.start(name, "--url", f"127.0.0.1:{port}")
    table = np.vstack(list(net.tables.values()))
    expected = np.linalg.lstsq(np.c_[table[:, :-1], np.ones(200)], table[:, -1])[0]
    eventually(lambda: all(is_near(net.state(name)["answer"], expected) for name in "ab"))
    assert "413 Request Entity Too Large, from nginx" in net.log("a") + net.log("b")


def test_a_proxy_that_refuses_messages_or_streams_is_named(sites, nginx):
    net, port = sites("abc", "star"), unused_port()
    nginx(port, plain(port, net.url("a"), "location /v1/messages { return 403; }"))
    net.start(COORDINATOR)
    net.start("a", "--url", f"127.0.0.1:{port}")
    net.start("b")
    net.start("c", "--outbound-only")
    net.says(COORDINATOR, "to a WebSocket, which an outbound-only agent needs")
    eventually(lambda: "403 Forbidden, from nginx" in net.state("b")["neighbors"][0]["problem"])


def test_a_proxys_404_at_the_start_is_retried(sites, nginx):
    net, port = sites("a"), unused_port()
    unrouted = nginx(port, f"server {{ listen 127.0.0.1:{port}; return 404; }}")
    net.start(COORDINATOR)
    net.start("a", "--coordinator", f"127.0.0.1:{port}")
    eventually(lambda: "404 Not Found" in net.state("a")["message"])
    unrouted.terminate()
    unrouted.wait()
    nginx(port, plain(port, net.url(COORDINATOR)))
    net.converges()


async def test_a_404_that_lasts_is_a_wrong_address(monkeypatch):
    async def request():
        return httpx.Response(404)

    monkeypatch.setattr(enrolment, "_UNROUTED_S", 0.05)
    with pytest.raises(InputError, match=r"404 Not Found.*Check the address"):
        await enrolment.insist(request, "http://hub", lambda problem: None)


def test_an_outbound_proxy_is_used_when_asked_for_and_only_then(sites, program):
    net, port = sites("ab"), unused_port()
    log, settings = net.folder / "proxy.log", net.folder / "proxy.conf"
    settings.write_text(f'Port {port}\nListen 127.0.0.1\nBasicAuth site word\nLogFile "{log}"\n')
    given = {"http_proxy": f"http://site:word@127.0.0.1:{port}", "no_proxy": ""}
    net.env |= given | {name.upper(): value for name, value in given.items()}
    net.start(COORDINATOR)
    net.start("a")
    net.start("b", "--outbound-only", "--use-proxy")
    eventually(lambda: f"the proxy 127.0.0.1:{port} fails" in net.state("b")["message"])
    eventually(lambda: "has registered" in net.state("a")["message"] or net.state("a")["run"])
    program(port, "tinyproxy", "-d", "-c", settings)
    net.converges()
    assert f"POST {net.url(COORDINATOR)}/v1/registrations" in log.read_text()
    assert f"CONNECT 127.0.0.1:{net.ports['a']}" in log.read_text()
    assert "word@" not in net.log("b")


def test_the_usual_variables_choose_the_proxy(monkeypatch):
    given = {
        "HTTPS_PROXY": "secure:3128",
        "all_proxy": "http://any",
        "NO_PROXY": ".in, 10.1.0.0/16",
    }
    monkeypatch.setattr("os.environ", given)
    urls = ("https://hub", "http://hub:1", "https://a.in", "http://10.1.2.3:1", "http://10.2.0.1")
    chosen = [proxy_for(url, proxies_in_environment()) for url in urls]
    assert chosen == ["http://secure:3128", "http://any", None, None, "http://any"]
    for given, message in (
        ({}, "needs HTTP_PROXY"),
        ({"ALL_PROXY": "socks5://x"}, "ALL_PROXY must"),
    ):
        monkeypatch.setattr("os.environ", given)
        with pytest.raises(InputError, match=message):
            proxies_in_environment()
