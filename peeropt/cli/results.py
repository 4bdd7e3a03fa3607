"""`result`: a running network's answer, printed and saved as `run` and `simulate` do theirs."""

from __future__ import annotations

import json
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from agent_service.errors import InputError
from peeropt.cli.options import access_from, add_access, scenario_from

if TYPE_CHECKING:
    from peeropt.results.result import Result


def declare(name: str, parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="the coordinator, or any one agent")
    ours = "wait for the result of this scenario, as the coordinator was given it, and of no other"
    parser.add_argument("--scenario", metavar="FILE", help=ours)
    changes = "with --scenario: as the coordinator was given; repeatable"
    parser.add_argument(
        "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help=changes
    )
    limit = "wait this long at most for a verdict; with --scenario, its stop.seconds by default"
    parser.add_argument("--wait", type=float, metavar="SECONDS", help=limit)
    add_out(parser)
    parser.add_argument("--json", action="store_true", help="print only JSON on standard output")
    add_access(parser, serves=False)


def add_out(parser: ArgumentParser) -> None:
    saved = "save the result, its history and a plot there"
    parser.add_argument("--out", type=Path, metavar="DIR", help=saved)


def execute(args: Namespace) -> int:
    from agent_service.service import event_loop
    from peeropt.running.fetch import fetch_result

    run, wait_s = None, args.wait
    if not (wait_s is None or wait_s >= 0):
        raise InputError(f"--wait takes a number of seconds from 0, not {wait_s}")
    if args.scenario:
        from peeropt.running.setup import prepare_to_serve

        setup = prepare_to_serve(scenario_from(args))
        run = next(iter(setup.assignments.values())).run
        wait_s = setup.stop.seconds if wait_s is None else wait_s
    elif args.set:
        raise InputError("--set needs --scenario")
    result = event_loop.run(fetch_result(args.url, access_from(args), wait_s, run))
    return deliver(result, args.out, args.json)


def deliver(result: Result, out: Path | None, as_json: bool) -> int:
    """Save and print the result, and return the exit status."""
    try:
        if out:
            _save(result, out)
    finally:  # Neither a full disk nor a closed pipe loses the other copy.
        _print(result, as_json)
    return 0 if result.success else 1


def _save(result: Result, folder: Path) -> None:
    from peeropt.results.stored import save

    print(f"Saved in {folder}. {save(result.to_dict(), folder)}".strip(), file=sys.stderr)


def _print(result: Result, as_json: bool) -> None:
    for agent in result.agents:
        if "warning" in agent:
            print(f"peeropt: {agent['warning']}", file=sys.stderr)
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        from peeropt.cli.answer import print_answer

        print_answer(result)
