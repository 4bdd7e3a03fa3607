"""A pooled table cut into one file for each agent."""

import csv

import numpy as np
import openpyxl
import pytest
from grids import as_text, example

from agent_service.problems.base import Source
from peeropt import Scenario
from peeropt.running.setup import prepare

RNG = np.random.default_rng(0)
ROWS = [
    [round(1000 * RNG.random(), 3), RNG.normal(), f"=ward {k % 15}", ["no", "yes"][k % 2]]
    for k in range(30)
]
NAMES = ["dose", "âge", "ward", "cured"]


def european(path):
    lines = [";".join(str(cell).replace(".", ",") for cell in row) for row in ROWS]
    lines[3] = "-999;0,5;=ward 3;no"
    path.write_text("\n".join(["A title", ";".join(NAMES), *lines]), "cp1252")
    return 'target = "cured"\nencoding = "cp1252"\nskip_rows = 1\nmissing = [-999]'


def headless(path):
    path.write_text("".join(f"{a} {b} {int(label == 'yes')}\n" for a, b, _, label in ROWS))
    return 'target = 3\ndeal = "in_order"'


def workbook(path):
    book = openpyxl.Workbook()
    for row in [NAMES, *([a, b, ward[1:], label] for a, b, ward, label in ROWS)]:
        book.active.append(row)
    book.save(path)
    return 'target = "cured"\nsheet = 1'


def sparse(path):
    lines = (f"{k % 2 * 2 - 1} {k % 3 + 1}:{a} 4:{b}\n" for k, (a, b, *_) in enumerate(ROWS))
    path.write_text("".join(lines))
    return "l2 = 1.0"


def summaries(scenario, sources=None):
    setup = prepare(scenario, with_data=sources is None)
    pairs = zip(sources or setup.sources.values(), setup.assignments.values(), strict=True)
    found = [setup.problem.open(source, one.seat()).summary() for source, one in pairs]
    for summary in found:  # Only a file of its own has a name, and is compared with the others.
        del summary["site"]
        summary["labels"] = [use[:2] for use in summary["labels"]]
        for column in summary["columns"]:
            column.pop("evidence", None)
    return found


@pytest.mark.parametrize("write", [european, headless, workbook, sparse])
def test_a_share_holds_what_the_agent_would_take_from_the_pool(deploy, tmp_path, write):
    keys, path, out = write(tmp_path / "all"), tmp_path / "s.toml", tmp_path / "out"
    path.write_text(
        f'seed = 5\n[problem]\nkind = "logistic"\ndata = "all"\n{keys}\n[network]\nagents = 3\n'
    )
    assert "Warning" not in deploy("compose", path, "--out", out).err
    shares = [Source(file) for file in sorted((out / "shares").iterdir())]
    assert summaries(Scenario.load(out / "coordinator.toml"), shares) == summaries(
        Scenario.load(path)
    )
    compose = (out / "docker-compose.yml").read_text()
    assert "POOLED" not in compose and compose.count("./shares/") == 3
    assert all(",=" not in share.path.read_text("utf-8") for share in shares)
    assert (out / "shares").stat().st_mode & 0o077 == 0


def test_an_area_gets_only_its_part_of_a_grid(deploy, tmp_path):
    (tmp_path / "grid.m").write_text(as_text(example()))
    rows = (f"{bus},{'west' if bus <= 12 else 'east'}\n" for bus in range(1, 37))
    (tmp_path / "areas.csv").write_text("bus,area\n" + "".join(rows))
    path, out = tmp_path / "s.toml", tmp_path / "out"
    path.write_text('[problem]\nkind = "power_flow"\ndata = "grid.m"\nareas = "areas.csv"\n')
    pooled = deploy("compose", path)
    assert "all of grid.m" in pooled.err and "areas.csv" not in pooled.out
    assert "Warning" not in deploy("compose", path, "--out", out).err
    setup = prepare(Scenario.load(out / "coordinator.toml"), with_data=False)
    held = [setup.problem.parts(file) for file in sorted((out / "shares").iterdir())]
    assert [list(parts) for parts in held] == [[agent] for agent in setup.network.ids]
    assert [len(part.case.gen) for parts in held for part in parts.values()] == [4, 8]


def test_a_sensor_gets_its_own_rows_under_its_own_name(deploy, tmp_path):
    rows = [["007", "0", "0", "t", "1"], ["7", "1", "0", "t", "2"], ["007", "0", "0", "u", "3"]]
    header = ["sensor", "x", "y", "target", "range"]
    (tmp_path / "all.csv").write_text("\n".join(map(",".join, [header, *rows])))
    (tmp_path / "s.toml").write_text('[problem]\nkind = "localization"\ndata = "all.csv"\n')
    deploy("compose", tmp_path / "s.toml", "--out", tmp_path)
    for index, own in enumerate((rows[::2], rows[1:2])):
        text = (tmp_path / "shares" / f"agent-{index}.csv").read_text()
        assert list(csv.reader(text.splitlines())) == [header, *own]
    assert list(prepare(Scenario.load(tmp_path / "coordinator.toml"), with_data=False).sources) == [
        "007",
        "7",
    ]


def test_a_table_with_an_agent_column_is_cut_by_it(deploy, tmp_path):
    (tmp_path / "all.csv").write_text("agent,power,s\nb,1,1\na,2,1\nb,3,2\n")
    (tmp_path / "s.toml").write_text('[problem]\nkind = "cartography"\ndata = "all.csv"\n')
    deploy("compose", tmp_path / "s.toml", "--out", tmp_path)
    assert (tmp_path / "shares" / "agent-0.csv").read_text() == "agent,power,s\nb,1,1\nb,3,2\n"


def test_stations_get_their_own_users_and_every_budget(deploy, tmp_path):
    rows = ["u,a,a,1,1,", "u,a,b,1,0.1,3", "v,b,b,1,1,", "v,b,idle,1,0.2,", "w,far,far,1,1,"]
    (tmp_path / "all.csv").write_text("\n".join(["user,serving,station,channel,gain,power", *rows]))
    (tmp_path / "s.toml").write_text(
        '[problem]\nkind = "ofdma"\ndata = "all.csv"\nnoise = 0.1\npower = 2\n'
    )
    assert "idle" in deploy("compose", tmp_path / "s.toml", "--out", tmp_path).err
    setup = prepare(Scenario.load(tmp_path / "coordinator.toml"), with_data=False)
    assert setup.network.components == [["a", "b"], ["far"]]
    assert setup.problem.power == {"a": 2, "b": 3, "far": 2, "idle": 2}
    shares = [path.read_text().splitlines()[1:] for path in sorted(tmp_path.glob("shares/*"))]
    assert [[line[0] for line in lines] for lines in shares] == [["u", "u"], ["v", "v"], ["w"]]
