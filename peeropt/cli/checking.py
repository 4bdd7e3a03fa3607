"""`check`: the sites' data side by side, with no fit."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout

from agent_service.errors import InputError, listing
from agent_service.settings import Json
from peeropt.cli.options import add_scenario, scenario_from
from peeropt.cli.tables import print_some, print_warnings

_SITES_ACROSS = 5  # As many as fit a terminal.
_MOST_SITES = 40
_MOST_LINES = 400


def declare(name: str, parser: ArgumentParser) -> None:
    add_scenario(parser)
    parser.add_argument("--json", action="store_true", help="print only JSON on standard output")


def execute(args: Namespace) -> int:
    from peeropt.api.checking import check

    with redirect_stdout(sys.stderr):  # A user's own code may print.
        found = check(scenario_from(args))
    if args.json:
        print(json.dumps({key: vars(found)[key] for key in ("sites", "warnings", "errors")}))
    else:
        _print_sites(found.sites)
        print_warnings(found.warnings)
        if not (found.warnings or found.errors):
            print("Nothing looks wrong.")
    if found.errors:
        raise InputError("\n".join(found.errors[:_MOST_SITES]))
    return 0


def _print_sites(sites: list[Json]) -> None:
    shown = sites[:_MOST_SITES]
    files = [site.get("file") for site in sites]
    names = [
        file if file and files.count(file) == 1 else f"{file or 'site'} {site['id']}"
        for site, file in zip(shown, files, strict=False)
    ]
    lines = list(_lines(shown))
    for first in range(0, len(shown), _SITES_ACROSS):
        part = slice(first, first + _SITES_ACROSS)
        rows = [[label, *cells[part]] for label, cells in lines]
        print_some(["", *names[part]], rows, most=_MOST_LINES)
        print()
    if len(sites) > len(shown):
        print(f"{len(sites) - len(shown)} more sites were checked; --json has them all.\n")


def _lines(sites: list[Json]) -> Iterator[tuple[str, list[object]]]:
    """Each line of the table: its label, and a cell for each site."""
    counts = {"rows": "rows used", "rows_left_out": "rows left out"}
    counts |= {"buses": "buses", "generators": "generators", "tie_lines": "tie lines"}
    counts |= {"load_mw": "load, MW", "capacity_mw": "capacity, MW"}
    for key, label in counts.items():
        if any(key in site for site in sites):
            yield label, [site.get(key) for site in sites]
    for cause, label in (("subset", "outside the subset"), ("one_class", "all of one outcome")):
        if any(numbers := [site.get("excluded", {}).get(cause, 0) for site in sites]):
            yield f"  {label}", numbers
    for key, cause in (("missing", "is missing"), ("zero", "is 0")):
        for name in dict.fromkeys(name for site in sites for name in site.get(key, ())):
            yield f"  {name} {cause}", [site.get(key, {}).get(name, 0) for site in sites]
    for key in ("events", "trials"):
        if any(key in site for site in sites):
            yield key, [site.get(key) for site in sites]
    for key in ("positive", "negative") if any("classes" in site for site in sites) else ():
        labels = (site.get("classes", {}).get(key, ()) for site in sites)
        yield f"{key} labels", [listing(some, 4) or "-" for some in labels]
    yield from _column_lines(sites)


def _column_lines(sites: list[Json]) -> Iterator[tuple[str, list[object]]]:
    from agent_service.data.tables import column_key

    held = [{column_key(one["name"]): one for one in site.get("columns", ())} for site in sites]
    for key in dict.fromkeys(key for columns in held for key in columns):
        columns = [own.get(key, {}) for own in held]
        name = next(one["name"] for one in columns if one)
        if any("mean" in one for one in columns):
            yield f"{name}: mean (sd)", [_center(one) for one in columns]
        else:
            yield f"{name}:", [None if one else "-" for one in columns]
        for level in sorted({level for one in columns for level in one.get("levels", ())}):
            yield f"  {level}", [one.get("levels", {}).get(level, "-") for one in columns]
        if any(shares := [one.get("missing_share", 0) for one in columns]):
            yield "  missing", [f"{100 * share:.3g}%" for share in shares]


def _center(column: Json) -> str:
    spread = f" ({column['deviation']:.4g})" if "deviation" in column else ""
    return f"{column['mean']:.5g}{spread}" if "mean" in column else "-"
