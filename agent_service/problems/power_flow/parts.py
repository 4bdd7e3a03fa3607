"""An area's own part of a case, and the file that holds just that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent_service.errors import InputError
from agent_service.numerics.arrays import Indices, Matrix
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.areas import in_order
from agent_service.problems.power_flow.matpower import Fields

VERSION = 1
_TABLES = ("bus", "gen", "branch")
_ABOUT = """\
% One area's part of a MATPOWER case, written by peeropt. The buses of other areas stand for the
% far ends of its tie lines, and have no data. The fields part_* place it in the whole case.
function mpc = part
mpc.version = '2';"""


@dataclass(frozen=True)
class Part:
    """An area's buses, generators and branches, and the buses at the far ends of its tie lines.

    Of the rest it knows only each area's total load, which it reports if that area goes.
    """

    area: str
    case: c.Case
    areas: list[str]  # Of each bus.
    rows: list[Indices]  # Where the buses, the generators and the branches stand in the whole case.
    sizes: list[int]  # How many of each the whole case has.
    loads: dict[str, float]  # In MW, by area.

    @cached_property
    def own(self) -> c.Mask:
        return np.array([area == self.area for area in self.areas])

    def ties(self) -> c.Mask:
        """The branches in service that lead to another area."""
        return self.case.in_service()[2] & ~self.own[self.case.ends()].all(axis=0)

    def neighbors(self) -> list[str]:
        far = (self.areas[bus] for bus in self.case.ends()[:, self.ties()].ravel())
        return in_order(area for area in far if area != self.area)


def parts_of(case: c.Case, areas: list[str]) -> dict[str, Part]:
    """By area, given each bus's."""
    names = {name: number for number, name in enumerate(in_order(areas))}
    numbers, ends = np.array([names[area] for area in areas]), case.ends()
    homes, (live, *_) = numbers[case.places(case.gen[:, c.GEN_BUS])], case.in_service()
    totals = np.bincount(numbers, np.where(live, case.bus[:, c.PD], 0))
    loads = dict(zip(names, totals.tolist(), strict=True))
    sizes, parts = [len(case.bus), len(case.gen), len(case.branch)], {}
    for name, number in names.items():
        own = numbers == number
        buses, generators, branches = own.copy(), homes == number, own[ends].any(axis=0)
        buses[ends[:, branches]] = True
        piece, far = case.only(buses, generators, branches), ~own[buses]
        piece.bus[far, c.BUS_TYPE :] = 0
        piece.bus[far, c.BUS_TYPE] = np.where(live[buses][far], c.LOAD_BUS, c.ISOLATED)
        piece.bus[far, c.VMAX] = np.inf
        rows = [np.flatnonzero(mask) for mask in (buses, generators, branches)]
        parts[name] = Part(name, piece, [areas[row] for row in rows[0]], rows, sizes, loads)
    return parts


def to_text(part: Part) -> str:
    """A case file, from which `read_part` gives this part again."""
    case, numbers = part.case, {name: number for number, name in enumerate(part.loads, 1)}
    tables = {
        "bus": case.bus,
        "gen": case.gen,
        "branch": case.branch,
        "gencost": np.nan_to_num(case.cost),
        "part_sizes": [part.sizes],
        "part_loads": [list(part.loads.values())],
        "part_bus_areas": [[numbers[area] for area in part.areas]],
        **{f"part_{name}_rows": [rows + 1] for name, rows in zip(_TABLES, part.rows, strict=True)},
    }
    lines = [
        _ABOUT,
        f"mpc.part_version = {VERSION};",
        f"mpc.part_area = {_quoted(part.area)};",
        f"mpc.part_areas = {{{', '.join(map(_quoted, part.loads))}}};",
        f"mpc.baseMVA = {case.base_mva!r};",
        *(f"mpc.{name} = [\n{_written(np.array(rows, float))}];" for name, rows in tables.items()),
    ]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _written(table: Matrix) -> str:
    cells = ([repr(cell).removesuffix(".0") for cell in row] for row in table.tolist())
    return "".join("\t" + "\t".join(row) + ";\n" for row in cells)


def read_part(fields: Fields, case: c.Case) -> Part | None:
    """None if the file is a whole case. Raises InputError."""
    if "part_version" not in fields:
        return None
    stamp = fields["part_version"]
    if stamp.table().values.tolist() != [[VERSION]]:
        raise stamp.error(f"this peeropt reads parts of version {VERSION}. Upgrade it.")

    def numbers(name: str, count: int, most: float = np.inf, least: int = 1) -> Indices:
        values = fields[f"part_{name}"].table().values.reshape(count)
        if not ((values >= least) & (values <= most) & (values < 2**24)).all():
            raise ValueError(name)
        return values.astype(np.intp)

    try:
        (area,), names = fields["part_area"].texts(), fields["part_areas"].texts()
        totals = np.asarray_chkfinite(fields["part_loads"].table().values).ravel().tolist()
        areas = [names[at - 1] for at in numbers("bus_areas", len(case.bus))]
        sizes = numbers("sizes", len(_TABLES), least=0).tolist()
        rows = [
            numbers(f"{name}_rows", len(getattr(case, name)), size) - 1
            for name, size in zip(_TABLES, sizes, strict=True)
        ]
        part = Part(area, case, areas, rows, sizes, dict(zip(names, totals, strict=True)))
        is_own = part.own[case.places(case.gen[:, c.GEN_BUS])], part.own[case.ends()].any(axis=0)
        is_placed = area in areas and all(np.concatenate(is_own))
    except InputError:
        raise
    except (LookupError, ValueError):
        is_placed = False
    if not is_placed:
        raise stamp.error(
            "the fields part_* do not fit the tables. To add or delete rows, change the whole "
            "case, and cut it again with `peeropt deploy`."
        )
    return part
