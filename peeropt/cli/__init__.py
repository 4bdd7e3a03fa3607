"""The command line. Each command's module has `declare(name, parser)` and `execute(args)`, and
imports what is heavy only inside `execute`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from agent_service.errors import InputError, printable
from agent_service.garbage import seldom_collected
from peeropt.cli.options import Parser
from peeropt.running.local.spawn import ONE_THREAD, trim_process

_COMMANDS = {
    "run": ("running", "solve a scenario on live HTTP agents"),
    "simulate": ("running", "solve a scenario in virtual time"),
    "up": ("running", "keep a live network up until interrupted"),
    "init": ("fitting", "write a scenario that fits a model to tables"),
    "check": ("checking", "show the sites' data side by side, and what looks wrong"),
    "predict": ("fitting", "apply a saved model to new rows"),
    "agent": ("services", "serve one agent, or a group of them"),
    "coordinator": ("services", "introduce the agents of a scenario"),
    "watch": ("watching", "serve the live page for a running network"),
    "deploy": ("deploying", "write the files that run a scenario under Compose or Kubernetes"),
    "status": ("operating", "show a running network"),
    "result": ("results", "print or save a running network's answer"),
    "fault": ("operating", "disturb a running network, or heal it"),
    "remove": ("operating", "take an agent out of a running network"),
    "readmit": ("operating", "let a removed agent back in"),
    "reload": ("operating", "have agents read their data again"),
    "restart": ("operating", "have a running network start over, perhaps with other settings"),
    "link": ("operating", "add or drop a link in a running network"),
    "reproduce": ("experiments", "run a paper's experiment, and draw its figure"),
    "compare": ("experiments", "compare methods on one scenario, in virtual time"),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: object) -> None:
        from importlib.metadata import version

        print(f"peeropt {version('peeropt')}")
        parser.exit()


def _mend_streams() -> None:
    out = sys.__stdout__
    if out and out is sys.stdout and isinstance(out.buffer, io.FileIO):
        # Under PYTHONUNBUFFERED, Python drops the rest of a long write that was interrupted.
        sys.stdout = open(out.fileno(), "w", 1, out.encoding, closefd=False)  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Names need not fit the locale.


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status: 0 converged or done, 1 ended otherwise, 2 bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    os.environ.update(ONE_THREAD | os.environ)
    trim_process()
    _mend_streams()
    parser = Parser("peeropt", description="Optimization across peers.")
    parser.set_defaults(lists_built_ins=True)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (home, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if name in words[:1]:
            module = import_module(f"{__name__}.{home}")
            module.declare(name, command)
            command.set_defaults(execute=module.execute)
    args = parser.parse_args(words)
    try:
        with seldom_collected():
            return args.execute(args)
    except InputError as error:
        print(*map(printable, f"peeropt: {error}".split("\n")), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or the flush at exit would complain.
        return 1
