"""Flags that several commands share."""

from __future__ import annotations

import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from textwrap import fill, indent
from typing import TYPE_CHECKING, Any

from agent_service.errors import InputError

if TYPE_CHECKING:
    from agent_service.service.access import Access
    from peeropt.running.scenario import Scenario


class Parser(ArgumentParser):
    """Can end its help with the examples and methods, which are too slow to import otherwise."""

    def format_help(self) -> str:
        if not self.get_default("lists_built_ins"):
            return super().format_help()
        from agent_service import methods
        from peeropt.running import scenario

        examples = _name_list("built-in examples", sorted(scenario.BUILT_IN))
        named = _name_list("built-in methods, for --set method.name=...", methods.BUILT_IN)
        return super().format_help() + examples + named


def _name_list(title: str, names: Iterable[str]) -> str:
    return f"\n{title}:\n{indent(fill(', '.join(names), break_on_hyphens=False), '  ')}\n"


def add_setting(parser: ArgumentParser, flag: str, help: str, **options: Any) -> None:
    """A flag that a variable may stand for: `--state-dir` is `PEEROPT_STATE_DIR`."""
    variable = "PEEROPT_" + flag.removeprefix("--").replace("-", "_").upper()
    if given := os.environ.get(variable):
        if options.get("action") == "store_true":
            options["default"] = given.lower() in ("1", "true", "yes", "on")
        else:
            options["default"] = given.split(",") if options.get("action") == "append" else given
    if choices := options.get("choices"):  # argparse converts a default, but does not check it.
        options["type"] = partial(_one_of, choices)
    parser.add_argument(flag, help=f"{help} [{variable}]", **options)


def _one_of(choices: Sequence[str], given: str) -> str:
    if given.lower() not in choices:
        raise ArgumentTypeError(f"{given!r} is not one of {', '.join(choices)}")
    return given.lower()


def add_access(parser: ArgumentParser, serves: bool) -> None:
    add_setting(parser, "--token", "the network's secret; others can see a flag, so prefer a file")
    add_setting(parser, "--token-file", "a file that holds the secret", type=Path)
    add_setting(parser, "--tls-cert", "this side's certificate (PEM)", type=Path)
    add_setting(parser, "--tls-key", "its private key", type=Path)
    add_setting(
        parser, "--tls-ca", "the authority that signs the network's certificates", type=Path
    )
    add_setting(parser, "--use-proxy", "call out by HTTPS_PROXY and the like", action="store_true")
    if serves:
        add_setting(parser, "--tls-mutual", "require clients' certificates", action="store_true")


def access_from(args: Namespace) -> Access:
    from agent_service.service.access import Access
    from agent_service.service.calling import proxies_in_environment

    token = args.token
    if args.token_file:
        try:
            token = args.token_file.read_text("utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", "it is not UTF-8 text")
            raise InputError(f"cannot read the token file {args.token_file}: {cause}") from None
    mutual = getattr(args, "tls_mutual", False)
    proxies = proxies_in_environment() if args.use_proxy else {}
    return Access(token, args.tls_cert, args.tls_key, args.tls_ca, mutual, proxies)


def add_scenario(parser: ArgumentParser) -> None:
    parser.set_defaults(lists_built_ins=True)
    parser.add_argument(
        "scenario",
        nargs="?",
        default=os.environ.get("PEEROPT_SCENARIO") if parser.prog.endswith("coordinator") else None,
        help="a TOML file, or the name of a built-in example (default: clinics)",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="SECTION.KEY=VALUE",
        help="change one of the scenario's settings; repeatable",
    )


def scenario_from(args: Namespace) -> Scenario:
    from peeropt.running.scenario import DEFAULT, Scenario, parse_change

    return Scenario.load(args.scenario or DEFAULT, dict(map(parse_change, args.set)))
