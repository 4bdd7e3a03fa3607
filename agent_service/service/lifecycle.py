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
from agent_service.service.contacts import Contacts
from agent_service.service.exiting import ending_soon_after_signals
from agent_service.service.greetings import keep_in_touch
from agent_service.service.grouping import front, live_apart
from agent_service.service.lineage import descended, lineage_of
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
_UNFIT_S = 5.0  # Before data that did not fit the scenario is tried again.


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
        with front(app, list(runners.items())) as served, ending_soon_after_signals():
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
        await _run_after_run(runner, saved, introduced, warmed_up)
    finally:
        runner.close()


async def _is_superseded(runner: Runner, saved: Saved) -> bool:
    """What is on disk counts, unless the coordinator is there and serves another run. With data
    that is not this run's, the agent waits for the right file, or for another run."""
    config, assignment = runner.config, saved.assignment
    while True:
        if config.coordinator and assignment.is_founder:
            given = await enrolment.ask_coordinator(runner, assignment)
            if given is not None and given.supersedes(assignment):
                return True
        if await enrolment.has_own_data(runner, saved):
            return False


async def _enter(runner: Runner, old: Saved | None, join: tuple[str, ...]) -> tuple[Saved, bool]:
    """A place in the current run, and whether the neighbors there expect this agent."""
    agent = runner.config.id
    if join:
        agent = old.assignment.id if old else agent
        saved, introduced = await enrolment.join(runner, agent, join, old), False
    else:
        if old and runner.config.index is None:
            agent = old.assignment.id
        saved, introduced = await enrolment.register(runner, agent, old)
    kept = {"key": runner.contacts.key} | (_inheritance(old, saved) if old else {})
    return saved.model_copy(update=kept), introduced


def _inheritance(old: Saved, new: Saved) -> Json:
    """What outlives a run. Removals do; but one that had joined is no member until it follows."""
    founders, before = set(new.assignment.members), Roster([], old.changes)
    roster = Roster([], new.changes)
    roster.merge({a: n for a, n in old.changes.items() if a in founders or before.is_out(a)})
    *earlier, tag = lineage_of(new.assignment)
    lineage = descended(tag, [*lineage_of(old.assignment), *earlier])
    return {
        "assignment": new.assignment.model_copy(update={"lineage": lineage}),
        "incarnation": old.incarnation,
        "changes": roster.changes,
        "left_behind": _joiners(old),
        "bookmark": old.bookmark if _has_only_grown(old.assignment, new.assignment) else None,
    }


def _has_only_grown(old: Assignment, new: Assignment) -> bool:
    """Whether the new run is the old one with more agents, so that the iterate is a good start."""
    same = all(getattr(old, key) == getattr(new, key) for key in ("id", "problem", "method"))
    return same and set(old.members) < set(new.members)


def _joiners(saved: Saved) -> list[str]:
    """Those that no scenario names, so that no coordinator will bring them into the next run."""
    roster = Roster(saved.assignment.members, saved.changes)
    joiners = dict.fromkeys([*saved.left_behind, *saved.changes])
    return [one for one in joiners if not (roster.is_out(one) or one in saved.assignment.members)]


async def _run_after_run(runner: Runner, saved: Saved, introduced: bool, warmed_up: bool) -> None:
    """An agent that has ever been at work stays up if its data does not fit, and says so: the file
    or a later scenario may mend that, and there may be nothing to start this process again."""
    leads: dict[str, str] = {}
    while True:
        try:
            await _begin(runner, saved, introduced, warmed_up)
        except InputError as error:
            runner.notice = f"Its data does not fit the scenario: {error}"
            if later := None if warmed_up else await _enter_later_run(runner, saved):
                saved, introduced = later
            elif saved.incarnation and not warmed_up:
                event("cannot begin", logging.ERROR, agent=saved.assignment.id, error=str(error))
                introduced = False
                await asyncio.sleep(_UNFIT_S)
            else:
                raise
            continue
        runner.contacts.leads |= leads
        source = await runner.ending
        old = await runner.snapshot()
        runner.close()
        event("run superseded", agent=old.assignment.id, run=old.assignment.run, by=source)
        join, warmed_up = () if old.assignment.is_founder else (source,), False
        saved, introduced = await _enter(runner, old, join)
        await runner.save(saved)
        # The other links of one that had joined come back as their ends reach this run.
        leads = {one.id: one.url for one in old.assignment.neighbors if one.url and join}


async def _enter_later_run(runner: Runner, saved: Saved) -> tuple[Saved, bool] | None:
    """As `_enter`, if the coordinator or else a neighbor has a later run."""
    ways: list[tuple[str, ...]] = [()]
    if not await _is_superseded(runner, saved):
        ways = [(url,) for url in await enrolment.later_runs(runner, saved.assignment)]
    for join in ways:
        try:
            entered, introduced = await _enter(runner, saved, join)
        except InputError:
            if not join:
                raise
        else:
            await runner.save(entered)
            return entered, introduced
    return None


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
        stage = agent.member.verdict_at or runner.now() // _ITERATE_S
        links = agent.terms().neighbors
        mark = (stage, agent.roster.changes, agent.tree.id, links, contacts.issued_at)
        if mark != written:
            async with runner.saving:
                written = mark if await runner.save(await runner.snapshot()) else None
            if written is None:
                await asyncio.sleep(_FAILED_SAVE_S)
