"""An agent's life: get an assignment, ready the kernels, run, and move on to any later run."""

import asyncio
import logging
import secrets
import socket
from collections.abc import Awaitable, Callable, Sequence

from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.network.members import Roster
from agent_service.service import enrolment
from agent_service.service.checksums import why_not_own
from agent_service.service.contacts import Contacts
from agent_service.service.greetings import keep_in_touch
from agent_service.service.grouping import front, live_apart
from agent_service.service.routes import app
from agent_service.service.runner import AgentConfig, Runner
from agent_service.service.runners import RUNNERS
from agent_service.service.serving import event, serve
from agent_service.service.store import Saved, Store
from agent_service.service.warm_up import ready_kernels
from agent_service.settings import Json

_CHECKPOINT_S = 0.5  # Between looks at whether there is something new to save.
_SAVES_A_SECOND = 20  # At most, for all agents of a process together.
_ITERATE_S = 3.0  # Between saves of an iterate that is still moving.
_FAILED_SAVE_S = 10.0  # Before a disk that failed is tried again.
_UNFIT_S = 5.0  # Before data that did not fit a changed scenario is tried again.


async def serve_agents(
    agents: Sequence[tuple[AgentConfig, socket.socket]],
    warmed_up: bool = False,
    await_others: Callable[[], None] | None = None,
) -> None:
    """Serve each agent on its socket, which a group shares, until cancelled. Raises InputError.

    If `warmed_up`, they begin together, since agents at work would take the cores from those that
    have yet to be assigned, and then give up on them. `await_others` blocks until other processes
    are as far.
    """
    access, barrier = agents[0][0].access, asyncio.Barrier(len(agents))

    async def together() -> None:
        if await barrier.wait() == 0 and await_others:
            await asyncio.to_thread(await_others)
        await barrier.wait()

    async with access.client(agents[0][0].url, timeout=30) as client:
        runners = {Runner(config, client): sock for config, sock in agents}
        with front(app, list(runners.items())) as served:
            lives = live_apart(list(runners), lambda one: _live(one, warmed_up, together))
            await serve(served, list(dict.fromkeys(runners.values())), access, lives)


async def _live(runner: Runner, warmed_up: bool, together: Callable[[], Awaitable[None]]) -> None:
    config = runner.config
    runner.store = Store(config.state_dir) if config.state_dir else None
    saved = runner.store.load() if runner.store else None
    if saved and config.id not in (None, saved.assignment.id):
        raise InputError(f"{config.state_dir} holds the state of agent {saved.assignment.id!r}")
    runner.contacts.key = saved.key if saved else secrets.token_hex(8)
    introduced = False
    if saved is None or await _is_superseded(runner, saved):
        saved, introduced = await _enter(runner, saved, config.join)
    await runner.save(saved)
    if warmed_up:
        await together()
    try:
        await _begin(runner, saved, introduced, warmed_up)
        while True:
            source = await runner.ending
            saved = await runner.snapshot()
            runner.close()
            event("run superseded", agent=saved.assignment.id, run=saved.assignment.run, by=source)
            await _move(runner, saved, source)
    finally:
        runner.close()


async def _is_superseded(runner: Runner, saved: Saved) -> bool:
    """What is on disk counts, unless the coordinator is there and serves another run, or the
    data is no longer that of the run."""
    if not (runner.config.coordinator and saved.assignment.is_founder):
        return False
    runner.notice = await why_not_own(
        runner.config.source.path, saved.assignment.id, saved.checksum
    )
    if runner.notice:
        return True
    given = await enrolment.ask_coordinator(runner, saved.assignment)
    return given is not None and given.run not in ("", saved.assignment.run)


async def _enter(runner: Runner, old: Saved | None, join: tuple[str, ...]) -> tuple[Saved, bool]:
    """A place in the current run, and whether the neighbors there expect this agent."""
    agent = runner.config.id
    if join:
        agent = old.assignment.id if old else agent
        saved, introduced = await enrolment.join(runner, agent, join), False
    else:
        if old and runner.config.index is None:
            agent = old.assignment.id
        saved, introduced = await enrolment.register(runner, agent)
    kept: Json = {"key": runner.contacts.key, "left_behind": _joiners(old) if old else []}
    if old and _has_only_grown(old.assignment, saved.assignment):
        kept["bookmark"] = old.bookmark
    return saved.model_copy(update=kept), introduced


def _has_only_grown(old: Assignment, new: Assignment) -> bool:
    """Whether the new run is the old one with more agents, so that the iterate is a good start."""
    same = all(getattr(old, key) == getattr(new, key) for key in ("id", "problem", "method"))
    return same and set(old.members) < set(new.members)


def _joiners(saved: Saved) -> list[str]:
    """Those that no scenario names, so that no coordinator will bring them into the next run."""
    roster = Roster(saved.assignment.members, saved.changes)
    joiners = dict.fromkeys([*saved.left_behind, *saved.changes])
    return [one for one in joiners if not (roster.is_out(one) or one in saved.assignment.members)]


async def _move(runner: Runner, old: Saved, source: str) -> None:
    """Enter the run that is served at `source`. If the data does not fit it, stay up and say so:
    the next scenario may mend that, and there may be nothing to start this process again."""
    join = () if old.assignment.is_founder else (source,)
    while True:
        saved, introduced = await _enter(runner, old, join)
        await runner.save(saved)
        try:
            await _begin(runner, saved, introduced, warmed_up=False)
            break
        except InputError as error:
            runner.notice = f"Its data does not fit the scenario: {error}"
            event("cannot begin", logging.ERROR, agent=saved.assignment.id, error=str(error))
            await asyncio.sleep(_UNFIT_S)
    if join:  # Its other links come back as their ends reach this run.
        runner.contacts.leads = {one.id: one.url for one in old.assignment.neighbors if one.url}


async def _begin(runner: Runner, saved: Saved, introduced: bool, warmed_up: bool) -> None:
    config, assignment = runner.config, saved.assignment
    runner.notice = "It is reading its data and readying its kernels."
    if warmed_up:  # A whole network starts at once, so none of its agents is a latecomer.
        host = runner.build(saved, 0.0 if introduced else None)
    else:
        await ready_kernels(assignment)
        host = await asyncio.to_thread(runner.build, saved)
    strangers = {one.id for one in assignment.neighbors if not (introduced and one.url)}
    contacts = Contacts(
        saved.key, saved.issued_at, set(saved.dropped), saved.left_behind, set(saved.left_out),
        saved.checksum, unconfirmed=strangers,
    )  # fmt: skip
    runner.start(host, contacts)
    event("ready", agent=assignment.id, run=assignment.run, url=config.url)
    runner.spawn(keep_in_touch(runner))
    if runner.store:
        runner.spawn(_checkpoint(runner))
    if config.coordinator and config.follows_coordinator and assignment.is_founder:
        runner.spawn(enrolment.follow_coordinator(runner))


async def _checkpoint(runner: Runner) -> None:
    """Save soon after a verdict or a change of members or links, and now and then in between."""
    host, contacts, written = runner.at_work(), runner.contacts, None
    while True:
        pause = max(_CHECKPOINT_S, len(RUNNERS) / _SAVES_A_SECOND)
        await asyncio.sleep(pause * host.assignment.timeout_scale)
        agent = host.agent
        stage = agent.reporter.verdict_at or runner.now() // _ITERATE_S
        links = agent.terms().neighbors
        mark = (stage, agent.roster.changes, agent.tree.id, links, contacts.issued_at)
        if mark != written:
            async with runner.saving:
                written = mark if await runner.save(await runner.snapshot()) else None
            if written is None:
                await asyncio.sleep(_FAILED_SAVE_S)
