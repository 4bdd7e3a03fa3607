"""Several agents in one process. Each has a port of its own, or all are a *group* on one port."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from urllib.parse import quote, unquote

from fastapi import FastAPI, HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from agent_service.errors import InputError, named
from agent_service.service.access import Guard
from agent_service.service.addresses import GROUP, is_outbound
from agent_service.service.calling import holding
from agent_service.service.index import add_index
from agent_service.service.lines import Inside
from agent_service.service.runner import Runner
from agent_service.service.runners import RUNNER, RUNNERS
from agent_service.service.schemas import Health
from agent_service.service.serving import event, new_app, refusals
from agent_service.settings import Json, shown_id


@contextmanager
def front(routes: ASGIApp, runners: Sequence[tuple[Runner, socket.socket]]) -> Iterator[ASGIApp]:
    """What to serve on the sockets: it gives each request to `routes`, with its agent."""
    access = runners[0][0].config.access
    guarded = Guard(routes, access)
    apps = {runner: _for(runner, guarded) for runner, _ in runners}
    by_port = {sock.getsockname()[1]: apps[runner] for runner, sock in runners}
    group = {runner.config.id: app for runner, app in apps.items() if runner.config.grouped}
    lobby = Guard(group_app(list(apps)), access) if group else None

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if lobby is None:
            return await by_port[scope["server"][1]](scope, receive, send)
        path = scope["raw_path"].decode("latin-1")
        name, _, rest = path.removeprefix(GROUP).partition("/")
        if not (path.startswith(GROUP) and (app := group.get(unquote(name)))):
            return await lobby(scope, receive, send)
        own = {"path": unquote(f"/{rest}"), "raw_path": quote(f"/{rest}", "/%").encode()}
        await app({**scope, **own}, receive, send)

    with ExitStack() as lines:
        for runner, app in apps.items():
            if runner.config.grouped or is_outbound(runner.config.url):
                line = Inside(app, access.headers, runner.turns.deliver)
                lines.enter_context(holding(runner.config.url, line))
        RUNNERS.update(apps)
        lines.callback(RUNNERS.difference_update, apps)
        yield dispatch


def _for(runner: Runner, app: ASGIApp) -> ASGIApp:
    async def bound(scope: Scope, receive: Receive, send: Send) -> None:
        await app({**scope, RUNNER: runner}, receive, send)

    return bound


def group_app(runners: Sequence[Runner]) -> FastAPI:
    """The routes of the process as a whole. There are no `runners` until it knows their ids."""
    app = new_app("peeropt agents", f"Several agents. Each has its own routes under `{GROUP}ID`.")
    add_index(app)

    @app.get("/healthz", responses=refusals(503))
    async def health() -> Health:
        """The process is alive, and no agent's work hangs."""
        for runner in runners:
            if stall := runner.stall():
                raise HTTPException(503, f"Agent {runner.config.id}: {stall}")
        return Health(status="ok")

    @app.get("/readyz", responses=refusals(503))
    async def readiness() -> Health:
        """Every agent here has its assignment, its data and its kernels."""
        if not (runners and all(runner.host and not runner.stall() for runner in runners)):
            raise HTTPException(503, "some agent is not at work")
        return Health(status="ready")

    @app.get("/v1/network")
    async def roll() -> Json:
        """The `run`, and the `id` and `url` of each of the `agents` here."""
        configs = (runner.config for runner in runners)
        runs = (runner.host.assignment.run for runner in runners if runner.host)
        agents = [{"id": shown_id(one.id or ""), "url": one.url} for one in configs]
        return {"run": next(runs, ""), "agents": agents}

    return app


async def live_apart(runners: Sequence[Runner], live: Callable[[Runner], Awaitable[None]]) -> None:
    """Run each agent's life. In a group, one that is refused, or whose data is, stays behind and
    says why, and the rest go on. Raises InputError once there is no rest."""
    ended: list[str] = []

    async def one(runner: Runner) -> None:
        try:
            await live(runner)
        except InputError as error:
            if not runner.config.grouped:
                raise
            ended.append(agent := runner.config.id or "")
            if len(ended) == len(runners):
                raise InputError(f"{named([agent])}: {error}") from None
            runner.notice = f"It has ended, until its process is started again: {error}"
            event("agent ended", logging.ERROR, agent=agent, error=str(error))

    await asyncio.gather(*map(one, runners))
