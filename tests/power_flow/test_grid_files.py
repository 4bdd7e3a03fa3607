"""Case files as they are really written, tables of areas, and each area's own file."""

import re
from dataclasses import astuple

import networkx as nx
import numpy as np
import pytest
from grids import as_text, example, programs, scenario

from agent_service.errors import InputError
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.matpower import case_of, read_fields
from agent_service.problems.power_flow.splitting import split
from peeropt import Scenario
from peeropt.running.setup import prepare

TIDY = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.1	0.9;
	2	2	50	10	0	0	1	1	0	230	1	1.1	0.9;
	7	1	90	30	0	0	2	1	0	230	1	1.1	0.9;
];
mpc.gen = [
	1	0	0	80	-80	1	100	1	200	0;
	2	0	0	70	-70	1	100	1	150	10;
];
mpc.branch = [
	1	2	0.01	0.1	0.02	120	0	0	0	0	1;
	2	7	0.02	0.25	0	0	0	0	0.98	0	1;
];
mpc.gencost = [
	2	0	0	3	0.01	20	5;
	2	0	0	3	0.03	30	0;
];
"""


def changed(*pairs):
    text = TIDY
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def read(folder, content):
    path = folder / "case.m"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return case_of(read_fields(path), is_ac=True)


SAME = {
    "crlf and bom": "\ufeff" + TIDY.replace("\n", "\r\n"),
    "utf-16": TIDY.encode("utf-16"),
    "latin-1": f"% Cédric Josz\n{TIDY}".encode("latin-1"),
    "a stray byte": f"% Kraków, Łódź\n{TIDY}".encode() + b"% \xe9\n",
    "commas": re.sub(r"(?<=\d)\t", ", ", TIDY),
    "no semicolons": TIDY.replace(";", ""),
    "one line": re.sub(r"(?<=[;\[])\n", " ", TIDY),
    "comments": changed("0.9;\n", "0.9; % it's [one]; 4 5 6\n%\t9\t1\t0;\n\n # too\n"),
    "block comment": changed("mpc.gen =", "%{\nmpc.bus(1, 3) = [;\n%}\nmpc.gen ="),
    "continued": changed("\t230\t", " ... the rest ]\n 230 ", "mpc.gen =", "mpc.gen = ...\n"),
    "numbers": changed("0.25", "1/4", "\t50\t", "\t+5E1\t", "0.98", ".98", "200", "2.d2"),
    "other name": TIDY.replace("mpc", "grid") + "end\n",
    "script": changed("function mpc = three", "clear; mpc = struct();"),
    "version 1": changed(
        *("mpc = three", "[baseMVA, bus, gen, branch, areas, gencost] = three"),
        *("mpc.version = '2';", "", "mpc.", "", "0\t1;", "0\t1\t71.6\t27\t-71\t-24;"),
    ),
    "results": changed("0.9;", "0.9 24.7 0 0 0;"),
    "extra fields": TIDY + "mpc.bus_name = {\n'A % ];';\n'O''Hare ...'};\nmpc.areas = [1 1]';",
    "harmless code": TIDY + "define_constants;\n[PQ, PV] = idx_bus;\nkv = mpc.bus(1, 10);",
    "unused DC lines": TIDY + "mpc.dcline = [1 7 0 10 9];\nmpc.A = [];",
    "set twice": changed("mpc.baseMVA", "mpc.baseMVA = 10; mpc.baseMVA"),
    "after the end": TIDY + "return;\nmpc.baseMVA = 10;",
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_write_it_reads_like_a_tidy_one(tmp_path, name):
    found = read(tmp_path, SAME[name])
    np.testing.assert_equal(astuple(found), astuple(read(tmp_path, TIDY)))
    assert found.base_mva == 100 and found.bus[:, c.PD].tolist() == [0, 50, 90]
    assert found.branch[1].tolist() == [2, 7, 0.02, 0.25, 0, 0, 0, 0, 0.98, 0, 1, 0, 0]


COST = "2\t0\t0\t3\t0.03\t30\t0;"
REFUSED = {
    "line 21: mpc.dcline gives DC lines": TIDY + "mpc.dcline = [1 7 1 10 9];",
    "mpc.reserves gives reserves": TIDY + "mpc.reserves.zones = [1 1];",
    "mpc.if gives limits on interface": TIDY + "mpc.if.map = [1 -1];",
    "mpc.A gives constraints": TIDY + "mpc.A = sparse(1, 1, 1);",
    "`mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3` changes": TIDY
    + "mpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;",
    "`mpc.gen(2, :) = []` changes": TIDY + "mpc.gen(2, :) = [];",
    "`mpc = scale_load(2, mpc)` changes": TIDY + "mpc = scale_load(2, mpc);",
    "`if heavy` is code": TIDY + "if heavy\n mpc.baseMVA = 50;\nend",
    "`for k = 1:3` is code": TIDY + "for k = 1:3\nend",
    "mpc.gencost must be written out": TIDY[:-2] + " * 2;",
    "line 17: a bracket in `mpc.gencost": TIDY[:-4],
    "does not set mpc.gencost. Without costs": TIDY.partition("mpc.gencost")[0],
    "is not a MATPOWER case": "bus,area\n1,2\n",
    "is a MAT-file": b"MATLAB 5.0 MAT-file\0\1",
    "versions 1 and 2 can be read, not '3'": changed("'2'", "'3'"),
    "baseMVA must be one positive": changed("= 100", "= 0"),
    "line 6 (mpc.bus): 'Pd' is not a number": changed("\t50\t", "\tPd\t"),
    "line 6 (mpc.bus): this row has 14 numbers": changed("\t50\t", "\t50,5\t"),
    "line 8 (mpc.bus): PD is nan": changed("\t50\t", "...\n50\t", "\t90\t", "\tNaN\t"),
    "a row needs 13 numbers, not 12": changed("\t0.9;", ";"),
    "BUS_I is 2: an earlier bus": changed("\t7\t1\t90", "\t2\t1\t90"),
    "BUS_TYPE is 5": changed("\t7\t1\t90", "\t7\t5\t90"),
    "line 15 (mpc.branch): T_BUS is 8: there is no such bus": changed("2\t7", "2\t8"),
    "PMIN is 160: that is above PMAX": changed("150\t10", "150\t160"),
    "RATE_A is -120": changed("120", "-120"),
    "no impedance": changed("0.02\t0.25", "0\t0"),
    "BR_X is 0": changed("0.02\t0.25", "0\t1e-320"),
    "PD is inf": changed("\t50\t", "\t1e300\t"),
    "has 1 rows for 2 generators": changed(COST, ""),
    "MODEL is 3": changed(COST, "3 0 0 3 1 1 1"),
    "NCOST is 4, so 4 finite numbers": changed(COST, "2 0 0 4 1 1 1"),
    "rising power": changed(COST, "1 0 0 2 50 0 50 9"),
    "slope falls": changed(COST, "1 0 0 3 0 0 50 900 150 1000"),
    "no generator in service": changed("100\t1\t", "100\t0\t"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_modelled_is_refused_by_name(tmp_path, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        prepare(scenario(tmp_path, REFUSED[cause]))


def test_only_what_the_model_uses_must_make_sense(tmp_path):
    spare = changed("100\t1\t150\t10", "100\t0\t5\t10", COST, "0 0 0 0 0 0 0")
    assert len(programs(scenario(tmp_path, spare))[1]) == 2
    resistive = changed("0.02\t0.25", "0.02\t0")
    assert len(programs(scenario(tmp_path, resistive))[1]) == 2
    with pytest.raises(InputError, match="BR_X is 0"):
        prepare(scenario(tmp_path, resistive, model="DC"))


@pytest.mark.parametrize(
    "areas",
    [
        "bus,area\n1,west\n2,east\n7,east\n",
        "Area;Name;Bus\r\nwest;A;1.0\r\neast;B;2.0\r\neast;C;7.0\r\n",
        "1 west\n2 east\n7 east\n",
        [[1, "west"], [2, "east"], [7, "east"]],
        [{"bus": 1, "area": "west"}, {"bus": 2, "area": "east"}, {"bus": 7, "area": "east"}],
        {"west": [1], "east": [2, 7]},
        {"1": "west", "2": "east", "7": "east"},
        {"bus": [1, 2, 7], "area": ["west", "east", "east"]},
    ],
)
def test_a_table_of_areas_is_sent_without_its_file(tmp_path, areas):
    if isinstance(areas, str):
        (tmp_path / "areas.csv").write_text(areas)
        areas = "areas.csv"
    setup = prepare(scenario(tmp_path, TIDY, areas=areas))
    assert setup.network.neighbors == {"west": ["east"], "east": ["west"]}
    assert setup.assignments["west"].problem["areas"] == {"west": [1], "east": [2, 7]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"problem.areas": 0}, "give a count from 1"),
        ({"problem.areas": True}, "give a count from 1"),
        ({"problem.areas": 4}, "the case has 3 buses"),
        ({"problem.areas": [1, 1, 2]}, "each row must be a bus and its area"),
        ({"problem.areas": {"a": [1, 2]}}, "no area for bus 7"),
        ({"problem.areas": {"a": [1, 2, 7, 9]}}, "the case has no bus 9"),
        ({"problem.areas": {"a": [1, 2], "b": [2, 7]}}, "bus 2 is in two areas"),
        ({"problem.areas": "absent.csv"}, "no such file"),
        ({"network.agents": 3}, "problem.areas sets their number"),
        ({"method.name": "next"}, "cannot solve power_flow"),
    ],
)
def test_settings_that_do_not_fit_are_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        prepare(scenario(tmp_path, TIDY).replace(keys))


def test_agents_are_linked_where_lines_in_service_join_their_areas(tmp_path):
    case = example(4)
    links = prepare(scenario(tmp_path, case)).network.neighbors
    assert links == {"0": ["1", "2"], "1": ["0", "3"], "2": ["0", "3"], "3": ["1", "2"]}
    case["branch"][-2:, c.BR_STATUS] = 0  # Two islands, whose agents still need one link.
    links = prepare(scenario(tmp_path, case)).network.neighbors
    assert links == {"0": ["1", "2"], "1": ["0"], "2": ["0", "3"], "3": ["2"]}


def test_a_split_finds_the_weak_ties_between_equal_groups():
    graph = nx.MultiGraph(nx.ring_of_cliques(5, 8))
    assert split(graph, 5) == {bus: bus // 8 for bus in graph}


@pytest.mark.parametrize("count", [2, 7, 20])
def test_a_split_has_connected_areas_of_about_one_size(count):
    graph = nx.MultiGraph(nx.convert_node_labels_to_integers(nx.hexagonal_lattice_graph(9, 9)))
    areas = split(graph, count)
    groups = [[bus for bus in graph if areas[bus] == area] for area in range(count)]
    assert all(nx.is_connected(graph.subgraph(group)) for group in groups)
    assert all(0.6 < len(group) * count / len(graph) < 1.4 for group in groups)


def cut(folder, whole):
    setup = prepare(whole)
    texts = setup.problem.shares(next(iter(setup.sources.values())).path)
    paths = [folder / f"part{index}.m" for index in range(len(texts))]
    for path, text in zip(paths, texts.values(), strict=True):
        path.write_text(text, "utf-8")
    return paths


def of_parts(paths):
    return Scenario({"problem": {"kind": "power_flow", "data": paths}})


def test_an_areas_file_holds_only_its_part_and_gives_the_same_program(tmp_path):
    case = example()
    case["gen"][8:, c.GEN_STATUS] = 0
    case["bus"][:, c.PD] += np.arange(36) / 1000 + 0.00011
    names = ["O'Hare; %]", "süd", "3"]
    areas = {name: [*range(12 * at + 1, 12 * at + 13)] for at, name in enumerate(names)}
    paths = cut(tmp_path, whole := scenario(tmp_path, case, areas=areas))
    for path, area in zip(paths, (2, 0, 1), strict=True):
        held = [f"\t{load:.12g}\t" in path.read_text("utf-8") for load in case["bus"][:, c.PD]]
        assert held == (case["bus"][:, c.BUS_AREA] == area).tolist()
        assert len(case_of(read_fields(path), is_ac=True).cost) == 4
    assert prepare(of_parts(paths)).network == prepare(whole).network
    pairs = zip(*(programs(one, ["süd"])[1] for one in (of_parts(paths), whole)), strict=True)
    for own, pooled in pairs:
        x = pooled.start + np.random.default_rng(0).normal(0, 0.1, len(pooled.start))
        assert own.view(x) == pooled.view(x) and own.warnings == pooled.warnings
        np.testing.assert_equal([own.keys, own.start], [pooled.keys, pooled.start])


def test_parts_that_do_not_belong_together_are_refused(tmp_path):
    (tmp_path / "other").mkdir()
    paths = cut(tmp_path, scenario(tmp_path, example()))
    others = cut(tmp_path / "other", scenario(tmp_path, example(4)))
    with pytest.raises(InputError, match="are of different cases"):
        programs(of_parts([*paths[:2], others[2]]))
    with pytest.raises(InputError, match="area 0 is in two files"):
        prepare(of_parts([paths[0], paths[0]]))
    text = paths[0].read_text()
    for damaged, cause in [
        (as_text(example()), "is a whole case"),
        (text.replace("part_version = 1", "part_version = 2"), "parts of version 1"),
        (re.sub(r"(mpc.branch = \[\n).*\n", r"\1", text), "do not fit the tables"),
    ]:
        paths[0].write_text(damaged)
        with pytest.raises(InputError, match=cause):
            prepare(of_parts(paths))
