"""The page's HTTP service. It holds the network's token, so it is guarded as an agent is."""

import asyncio
import socket
from collections.abc import Awaitable, Callable, Sequence
from importlib.resources import files
from pathlib import Path

from fastapi import FastAPI, HTTPException, Response
from pydantic_core import to_json

from agent_service.network.faults import Fault
from agent_service.service.access import OPEN_PATHS, Access, Guard, base_url
from agent_service.service.schemas import Health
from agent_service.service.serving import new_app, serve
from agent_service.settings import Json
from peeropt.watch.addresses import AddressBook
from peeropt.watch.inspection import inspect
from peeropt.watch.observer import Observer
from peeropt.watch.scout import Scout

_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


async def serve_page(
    urls: Sequence[str],
    sock: socket.socket,
    access: Access,
    *,
    state_dir: Path | None = None,
    login: bool = True,
) -> None:
    """Serve the live page on a listening socket until cancelled. Raises InputError.

    `urls` are the coordinator's or any agents'. Without `login`, visitors are not asked for the
    token, and must instead address the page by a loopback name.
    """
    observer = Observer(Scout([base_url(url) for url in urls], access, AddressBook(state_dir)))
    app = new_app("peeropt live page", "What the page draws. These routes may change with it.")
    _add_views(app, observer)
    _add_actions(app, observer)
    guard = Guard(app, access if login else Access(), (*OPEN_PATHS, *_add_files(app)))

    async def find_then_rest() -> None:
        await observer.find_all()
        await asyncio.Event().wait()

    try:
        await serve(guard, [sock], access, find_then_rest())
    finally:
        await observer.close()


def _add_files(app: FastAPI) -> list[str]:
    """Serve the static files, which say nothing of the network, and return their paths."""

    def sender(content: bytes, kind: str) -> Callable[[], Awaitable[Response]]:
        async def send() -> Response:
            return Response(content, headers=_HEADERS, media_type=kind)

        return send

    paths = []
    for file in (files(__package__) / "static").iterdir():
        if kind := _TYPES.get(Path(file.name).suffix):
            paths.append("/" if file.name == "index.html" else f"/{file.name}")
            app.get(paths[-1], include_in_schema=False)(sender(file.read_bytes(), kind))
    return paths


def _json(value: Json) -> Response:
    content = to_json(value, inf_nan_mode="null")
    return Response(content, headers=_HEADERS, media_type="application/json")


def _add_views(app: FastAPI, observer: Observer) -> None:
    @app.get("/healthz")
    @app.get("/readyz")
    async def health() -> Health:
        """The page is served, whether or not any agent answers."""
        return Health(status="ok")

    @app.get("/api/network")
    async def network() -> Response:
        return _json(await observer.snapshot())

    @app.get("/api/agent")
    async def agent(id: str) -> Response:
        """One agent's state and recent iterates, with long vectors cut short."""
        if (shown := await inspect(observer.client, id)) is None:
            raise HTTPException(404, f"agent {id} does not answer")
        return _json(shown)

    @app.get("/api/iterates")
    async def iterates(id: str) -> Response:
        """One agent's whole history, to export."""
        if id not in observer.client.urls:
            raise HTTPException(404, f"there is no agent {id}")
        return _json((await observer.client.command("GET", "/v1/history", [id]))[id])

    @app.get("/api/result")
    async def result() -> Response:
        return _json(await observer.result())

    @app.get("/api/history")
    async def history() -> Response:
        """The plotted curves, to export."""
        return Response(await observer.curves_as_csv(), headers=_HEADERS, media_type="text/csv")


def _add_actions(app: FastAPI, observer: Observer) -> None:
    @app.post("/api/restart", status_code=204)
    async def restart(changes: Json) -> None:
        """Start over with changes such as `{"method.name": "next"}`, which the agents check."""
        await observer.restart(changes)

    @app.post("/api/faults")
    async def add_fault(fault: Fault) -> Response:
        return _noticed(await observer.inject(fault))

    @app.post("/api/split")
    async def split(duration_s: float | None = None) -> Response:
        return _noticed(await observer.split(duration_s))

    @app.delete("/api/faults")
    async def heal(key: str | None = None) -> Response:
        """End the listed fault with this key, or every fault."""
        return _noticed(await observer.heal(key))


def _noticed(notice: str) -> Response:
    """The reply to an action, which has a body only if some agents were not reached."""
    return _json({"notice": notice}) if notice else Response(status_code=204)
