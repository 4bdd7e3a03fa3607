"""Commands that look at a running network, or change it. URL is any of its services."""

from __future__ import annotations

import json
import re
from argparse import ArgumentParser, Namespace

from agent_service.errors import InputError, listing, named, printable
from agent_service.network.faults import KINDS, Fault
from agent_service.service import event_loop
from agent_service.settings import Json, parse
from peeropt.cli.options import access_from, add_access
from peeropt.cli.tables import print_table
from peeropt.running.advice import on_unseen_parts
from peeropt.running.client import Client, Replies
from peeropt.running.overview import overview, shown_status
from peeropt.running.picture import Picture, States

_SERVED_S = 2.0  # For the coordinator to say which scenario it serves.
# Help for the keys of a fault whose own description does not stand alone.
_FAULT_HELP = {
    "start_s": "Seconds from now until it begins. Default: 0.",
    "duration_s": "Seconds for which it lasts. Default: for ever.",
    "probability": "From 0 to 1: the chance that it strikes each message.",
    "jitter_ms": "Varies the delay by up to this much, either way.",
}


def _ids(text: str) -> list[str]:
    return [agent.strip() for agent in text.split(",")]


def declare(name: str, parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="the coordinator, or any one agent")
    if name == "status":
        parser.add_argument("--json", action="store_true", help="print every agent's whole state")
    elif name == "fault":
        parser.add_argument(
            "kind",
            choices=(*KINDS, "list", "heal"),
            metavar="KIND",
            help=f"{', '.join(KINDS)}; or list, or heal",
        )
        _declare_fault_keys(parser)
    elif name == "restart":
        about = "change a key of method or stop, or problem.start; repeatable"
        parser.add_argument(
            "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help=about
        )
    elif name == "link":
        parser.add_argument("agents", nargs=2, metavar="AGENT")
        parser.add_argument("--drop", action="store_true", help="drop the link for good")
    else:
        parser.add_argument("agents", nargs="*" if name == "reload" else "+", metavar="AGENT")
    add_access(parser, serves=False)


def _declare_fault_keys(parser: ArgumentParser) -> None:
    """A flag for each key of a fault. Those that name no agents are numbers."""
    ids = {"type": _ids, "metavar": "A,B"}
    shapes: dict[str, Json] = {"agents": ids, "to": ids, "groups": ids | {"nargs": "+"}}
    for key, field in Fault.model_fields.items():
        if key != "kind":
            about = _FAULT_HELP.get(key) or field.description or ""
            shape = shapes.get(key, {"type": float, "metavar": "N"})
            parser.add_argument(
                f"--{key.replace('_', '-')}", help=about.replace("%", "%%"), **shape
            )


def _natural(agent: str) -> list[int | str]:
    """A key by which site2 sorts before site10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", agent))]


def execute(args: Namespace) -> int:
    return event_loop.run(_operate(args))


async def _operate(args: Namespace) -> int:
    async with Client(args.url, access_from(args)) as client:
        states = await client.discover(brief=not getattr(args, "json", False))
        if args.command == "status":
            return _status(client, states, await client.served_run(states, _SERVED_S), args.json)
        if args.command == "fault":
            await _fault(client, args)
        elif args.command == "restart":
            await _restart(client, states, args.set)
        elif args.command == "link":
            told = await client.set_link(args.agents[0], args.agents[1], present=not args.drop)
            _say(f"{'Dropped' if args.drop else 'Added'} the link {' - '.join(args.agents)}.", told)
        elif args.command == "reload":
            await _reload(client, args.agents or list(states))
        else:
            await _set_members(client, args.agents, present=args.command == "readmit")
    return 0


def _say(done: str, replies: Replies, allows_refusals: bool = False) -> None:
    said = " ".join(filter(None, (done, replies.shortfall(), replies.caveat)))
    if replies.refused and not allows_refusals:
        raise InputError(said)
    print(said)


async def _set_members(client: Client, agents: list[str], present: bool) -> None:
    told = await client.set_members(agents, present)
    _say(f"{'Readmitted' if present else 'Removed'} {listing(agents)}.", told, allows_refusals=True)


async def _fault(client: Client, args: Namespace) -> None:
    if args.kind == "heal":
        healed = await client.heal(args.agents)
        _say(f"Healed at {listing(healed.given)}." if healed.shortfall() else "Healed.", healed)
    elif args.kind == "list":
        for agent, faults in (await client.command("GET", "/v1/faults", args.agents)).items():
            for fault in faults:
                print(json.dumps({"at": agent} | {k: v for k, v in fault.items() if v is not None}))
    else:
        keys = {key: value for key in Fault.model_fields if (value := vars(args)[key]) is not None}
        fault = parse(Fault, keys, "fault")
        if fault.kind == "leave" and fault.agents is None:
            raise InputError("say which agents leave, with --agents")
        added = await client.inject(fault)
        _say(f"Added the {fault.kind} fault at {listing(added.given)}.", added)


async def _reload(client: Client, agents: list[str]) -> None:
    reloaded = await client.reload(agents)
    print(f"Reloaded at {listing(reloaded)}.")
    if late := [agent for agent in agents if agent not in reloaded]:
        print(f"Not reached: {named(late)}.")


async def _restart(client: Client, states: States, settings: list[str]) -> None:
    from peeropt.running.scenario import parse_change

    changes = dict(map(parse_change, settings))
    try:
        json.dumps(changes, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError("--set: a value is text, a finite number or a list of them") from None
    begun = await client.restart(changes)
    method = ", ".join(f"{key} = {json.dumps(value)}" for key, value in begun["method"].items())
    agreed: list[str] = sorted(map(str, begun["agents"]), key=_natural)
    print(f"Started over at {named(agreed)}, with {method}.")
    if late := [one for one in Picture(states).members if one not in agreed]:
        print(f"Not reached: {named(late)}. An agent follows once it meets one that started over.")
    if unseen := on_unseen_parts(Picture(states)):
        print(unseen)


def _status(client: Client, states: States, served: str | None, as_json: bool) -> int:
    in_order = {agent: states[agent] for agent in sorted(states, key=_natural)}
    summary = overview(in_order, client.troubles(), client.url, served)
    if as_json:
        print(json.dumps(summary))
        return 0
    rows = [
        (
            state["id"],
            shown_status(state["status"], summary),
            listing((n["id"] for n in state.get("neighbors", ()) if n["health"] == "down"), 4),
            ",".join(state.get("faults", ())),
            state.get("updates"),
            None if state.get("residual") is None else f"{state['residual']:.1e}",
            state.get("messages_sent"),
        )
        for state in summary["agents"]
    ]
    print_table(("agent", "status", "links down", "faults", "updates", "residual", "sent"), rows, 4)
    status, message = summary["status"], "\n".join(map(printable, summary["message"].split("\n")))
    # The line begins with the status, for scripts, and a message may begin with it too.
    print(f"\n{status}: {re.sub(f'(?i)^{status}[:,]? ', '', message)}")
    return 0
