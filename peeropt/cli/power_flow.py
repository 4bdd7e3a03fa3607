"""An optimal power flow, for people."""

from agent_service.settings import Json
from peeropt.cli.tables import print_some
from peeropt.results.result import Result

_MOST_BRANCHES = 10
_AT_RATING = 0.9999
_AREAS = {
    "load_mw": "load MW",
    "generation_mw": "generation MW",
    "export_mw": "export MW",
    "cost": "cost $/h",
    "lowest_price": "lowest $/MWh",
    "highest_price": "highest $/MWh",
}


def print_power_flow(result: Result) -> None:
    details = result.details
    rows = [[area["area"], area["buses"], *_cells(area, *_AREAS)] for area in details["areas"]]
    print_some(["area", "buses", *_AREAS.values()], rows)
    full = [one for one in details["branches"] if (one["loading"] or 0) >= _AT_RATING]
    if full:
        print("\nBranches at their rating:")
        rows = [[one["from_bus"], one["to_bus"], *_cells(one, "p_from_mw")] for one in full]
        print_some(["from bus", "to bus", "MW"], rows, text=2, most=_MOST_BRANCHES)
    if details["not_served_mw"]:
        print(f"\n{details['not_served_mw']:.6g} MW of load is not served.")
    print(f"\n{details['model'].upper()} model. --out DIR saves each bus, generator and branch.")


def _cells(row: Json, *keys: str) -> list[str | None]:
    return [None if row[key] is None else f"{row[key]:z.2f}" for key in keys]
