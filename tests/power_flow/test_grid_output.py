"""What a user sees of an answer: the printout, the saved tables and the page's picture."""

import csv

import numpy as np
import pytest
from grids import Pooled, example, programs, pypower, scenario, solve_pooled

from peeropt import Result
from peeropt.cli.results import deliver
from peeropt.watch.grids import grid


def test_an_answer_is_printed_and_saved_as_tables(tmp_path, capsys):
    areas = {"=west": [*range(1, 13)], "east": [*range(13, 37)]}
    details = solve_pooled(scenario(tmp_path, example(), model="dc", areas=areas))
    fields = {key: details.pop(key) for key in ("names", "objective", "warnings")}
    fields |= {"agents": [{"messages_sent": 9}], "members": list(areas), "history": []}
    solution, details["kind"] = np.array(details.pop("solution")), "power_flow"
    result = Result("converged", "Converged.", solution, seconds=1, details=details, **fields)
    assert deliver(result, tmp_path / "out", as_json=False) == 0

    expected, printed = pypower(example(), "dc"), capsys.readouterr().out.splitlines()
    west = next(line for line in printed if line.startswith("=west")).split()
    load, generation = expected["bus"][:12, 2].sum(), expected["gen"][:4, 1].sum()
    assert west[2:5] == [f"{mw:.2f}" for mw in (load, generation, generation - load)]
    assert "Branches at their rating:" in printed
    with (tmp_path / "out" / "buses.csv").open() as file:
        buses = list(csv.DictReader(file))
    assert list(buses[0]) == ["bus", "area", "price", "angle_deg", "voltage"]
    assert buses[0]["area"] == "'=west"
    assert [float(bus["price"]) for bus in buses] == pytest.approx(expected["bus"][:, 13])
    assert Result.load(tmp_path / "out").details == details


def test_the_picture_has_each_tie_once_and_keeps_a_departed_area(tmp_path):
    case = example(4)
    parts = programs(scenario(tmp_path, case, model="dc"), without=["3"])[1]
    views = [part.describe(*at) for part, at in zip(parts, Pooled(parts).solve(), strict=True)]
    drawn = grid({view["area"]: {"view": view} for view in views})
    case["bus"][36:, 1] = 4
    flows = pypower(case, "dc")["branch"][[-4, -2], 13]
    assert [(tie["from"], tie["to"]) for tie in drawn["ties"]] == [("0", "1"), ("0", "2")]
    assert [tie["mw"] for tie in drawn["ties"]] == pytest.approx(flows)
    assert drawn["opened"] == [("1", "3"), ("2", "3")]
    assert drawn["areas"][3]["not_served_mw"] == pytest.approx(case["bus"][36:, 2].sum())
