"""`init` and `predict`: before and after a fit to tables."""

import math
import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from agent_service.errors import InputError, printable
from peeropt.cli.tables import print_warnings

_KINDS = ("least_squares", "logistic", "poisson", "robust", "quantile", "hinge")
_HEADINGS = {"logistic": "probability", "poisson": "rate", "hinge": "score"}


def declare(name: str, parser: ArgumentParser) -> None:
    add = parser.add_argument
    if name == "init":
        add("files", nargs="+", type=Path, metavar="FILE", help="one for each site, or one to deal")
        add("--target", metavar="COLUMN", help="the column to predict: its name, or place from 1")
        add("--kind", choices=_KINDS, help="default: guessed from the target")
        add("--positive", metavar="LABEL", help='the positive class, or a rule such as "> 0"')
        add("--out", type=Path, default="scenario.toml", help="default: scenario.toml")
    else:
        add("model", type=Path, help="the folder that `run --out` wrote, or its result.json")
        add("rows", type=Path, help="a table with the model's features")
        add("--out", type=Path, metavar="FILE", help="write the CSV there, not to standard output")
    about = "any key of [problem]" if name == "init" else "the table's layout, or its `site`"
    add("--set", action="append", default=[], metavar="KEY=VALUE", help=f"{about}; repeatable")


def execute(args: Namespace) -> int:
    from peeropt.running.scenario import parse_change

    changes = (parse_change(text) for text in args.set)
    keys = {key.removeprefix("problem."): value for key, value in changes if value is not None}
    (_init if args.command == "init" else _predict)(args, keys)
    return 0


def _init(args: Namespace, keys: dict[str, Any]) -> None:
    from peeropt.api.drafting import draft
    from peeropt.cli.regression import describe_classes
    from peeropt.results.stored import make_folder

    path = args.out / "scenario.toml" if args.out.is_dir() else args.out
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or name another file with --out.")
    flags = {key: vars(args)[key] for key in ("kind", "target", "positive") if vars(args)[key]}
    make_folder(path.parent)
    made = draft(args.files, path.parent, flags | keys)
    _write(path, made.text(), "x")
    for key, note in made.notes.items():
        print(printable(f"{key}: {note}"))
    if made.classes:
        print(printable(describe_classes(made.target, made.classes)))
    print_warnings(made.warnings)
    print(f"Wrote {path}, a {made.problem['kind']} fit. Next: peeropt run {shlex.quote(str(path))}")


def _predict(args: Namespace, keys: dict[str, Any]) -> None:
    from peeropt.results.result import Result
    from peeropt.results.stored import RESULT

    result = Result.load(args.model)
    values = result.predict(args.rows, **keys).tolist()
    heading = _HEADINGS.get(result.details["kind"], "prediction")
    if heading == "rate" and "offset" in result.details["coding"]:
        heading = "count"  # The offset holds the exposure, which multiplies the rate.
    lines = [f"row,{heading}"]
    lines += [f"{row},{'' if math.isnan(value) else value}" for row, value in enumerate(values, 1)]
    if args.out is None:
        print("\n".join(lines))
    elif args.out.resolve() in (p.resolve() for p in (args.rows, args.model, args.model / RESULT)):
        raise InputError(f"--out would overwrite {args.out}, which is an input")
    else:
        _write(args.out, "\n".join(lines) + "\n", "w")
    if gaps := sum(map(math.isnan, values)):
        print(f"{gaps} of {len(values)} rows lack a value, and so a prediction.", file=sys.stderr)


def _write(path: Path, text: str, mode: str) -> None:
    try:
        with path.open(mode, encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
