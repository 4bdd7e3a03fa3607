import asyncio
import os
import shutil
from collections import Counter

import pytest
from fastapi import FastAPI, HTTPException, Request

from agent_service.service import schemas
from agent_service.service.access import Access, Guard
from agent_service.service.serving import listen, own_url, serve
from peeropt.watch import observer, serve_page

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")


class Services:
    """Starts servers on loopback, and stops them by their address."""

    def __init__(self):
        self._tasks = {}

    def start(self, serving, access):
        sock = listen("127.0.0.1", 0, access)
        url = own_url(sock, access)
        self._tasks[url] = asyncio.ensure_future(serving(sock))
        return url

    def page(self, urls, token=None, **options):
        access = Access(token)
        return self.start(lambda sock: serve_page(urls, sock, access, **options), access)

    async def stop(self, *urls):
        tasks = [self._tasks.pop(url) for url in urls or list(self._tasks)]
        await asyncio.sleep(0)
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            assert isinstance(outcome, asyncio.CancelledError), outcome


class Ring:
    """Stand-ins for a coordinator and a converged ring of agents, which have faults off."""

    def __init__(self, services, ids, token=None, run="first"):
        self.ids, self.run, self.urls, self.asked = ids, run, {}, Counter()
        self.fields = {agent: {} for agent in ids}  # Laid over an agent's state.
        self.problem, self.reload_s = {"kind": "logistic"}, 0.0
        self.surveys = []
        self._services, self._access = services, Access(token)
        self.coordinator = self._serve({"/v1/network": self._roll})
        for agent in ids:
            self.start(agent)

    def start(self, agent):
        def faults():
            raise HTTPException(403, "faults are off; start the agent with --allow-faults")

        routes = {
            "/v1/state": lambda: self._state(agent),
            "/v1/history": lambda: {"iterates": [], "surveys": self.surveys},
            "/v1/faults": faults,
            "/v1/run": lambda: {"problem": self.problem, "method": {"name": "auto"}, "stop": {}},
        }
        self.urls[agent] = self._serve(routes)

    def _serve(self, routes):
        app, access = FastAPI(openapi_url=None), self._access

        @app.api_route("/{path:path}", methods=["GET", "POST", "DELETE"])
        async def answer(request: Request):
            self.asked[request.url.path, request.query_params.get("brief")] += 1
            if request.url.path == "/v1/reload":
                return await asyncio.sleep(self.reload_s)
            if request.url.path not in routes:
                raise HTTPException(404)
            return routes[request.url.path]()

        guarded = Guard(app, access)
        return self._services.start(
            lambda sock: serve(guarded, [sock], access, asyncio.Event().wait()), access
        )

    def _roll(self):
        agents = [{"id": agent, "url": url, "assigned": True} for agent, url in self.urls.items()]
        return {"run": self.run, "ready": True, "agents": agents}

    def _state(self, agent):
        k = self.ids.index(agent)
        link = {"health": "up", "transport": "stream", "sends": True, "receives": True}
        links = [
            {"id": other, "url": self.urls[other], "silent_s": 0, "round_trip_ms": 1} | link
            for other in {self.ids[k - 1], self.ids[(k + 1) % len(self.ids)]}
        ]
        state = {"id": agent, "status": "converged", "run": self.run, "names": ["w"], "x": [k]}
        return schemas.State(**state | {"neighbors": links} | self.fields[agent])


@pytest.fixture
async def services(monkeypatch):
    monkeypatch.setattr(observer, "_LONGEST_REST_S", 0.0)  # Every request gets a fresh sweep.
    monkeypatch.setattr(observer, "_SWEEP_TIMEOUT_S", 60.0)
    started = Services()
    yield started
    await started.stop()


@pytest.fixture
def ring(services):
    return lambda ids=("a", "b", "c", "d"), **options: Ring(services, ids, **options)


@pytest.fixture
async def tab():
    """A tab of headless Chromium, which must end with no script error and no breach of policy."""
    api = pytest.importorskip("playwright.async_api", reason="install the `browser-test` extra")
    browser = os.environ.get("PEEROPT_TEST_BROWSER") or next(
        filter(None, map(shutil.which, BROWSERS)), None
    )
    if browser is None:
        pytest.skip("no Chromium on PATH; install it, or name one in PEEROPT_TEST_BROWSER")
    api.expect.set_options(timeout=90_000)
    async with api.async_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic"]
        running = await driver.chromium.launch(executable_path=browser, args=flags)
        page, complaints = await running.new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("console", lambda entry: complaints.append(entry.text))
        page.expect = api.expect
        yield page
        await running.close()
    assert [text for text in complaints if "Failed to load resource" not in text] == []
