"""Sites with a marker in every cell, under drawn scenarios that are wrong for them.

`python tests/markers.py 0 2000` runs those seeds, and prints each under which a marker gets out.
"""

import json
import random
import re
import struct
import sys
import tempfile
from pathlib import Path

import peeropt
from agent_service.errors import InputError
from agent_service.host import Host
from agent_service.problems import KINDS
from agent_service.problems.custody import Custody
from agent_service.problems.policy import Policy
from peeropt.running.setup import prepare

ROWS = 24
COLUMNS = ("name", "age", "cd4", "lab", "ward", "status", "born", "debt", "share", "note")
POLICIES = (Policy(), Policy(), Policy(min_level_rows=3), Policy(columns=["age", "cd4", "ward"]))


def cells(site):
    """Each word is marked with zqx, and each number by being unique. The exceptions are the common
    levels of ward and status, whose names a model needs."""
    rng = random.Random(site)

    def number(low=10, high=900):
        return f"{rng.randint(low, high)}.{rng.randint(10, 99)}{rng.choice('1379')}"

    return [
        [
            f"Zqx Person {site}{chr(97 + row)}",
            number(20, 90),
            number(),
            f"ask zqx{site}" if row == 6 else number(),
            f"zqx-ward-{site}{row}" if row in (3, 11) else ("north", "south")[row % 2],
            f"zqx-left-{site}" if row == 9 else ("dead", "alive")[row % 3 > 0],
            f"zqx {1950 + row}-03-{10 + row}",
            number(-900, -10) if row == 4 else number(),
            f"{number(1, 99)}%",
            f"#ZQX{site.upper()}!" if row == 2 else f"seen; zqx{site}|{row}",
        ]
        for row in range(ROWS)
    ]


def write_site(folder, site, heading=COLUMNS):
    rows = [heading, *cells(site)] if heading else cells(site)
    (path := folder / f"{site}.csv").write_text("".join(",".join(row) + "\n" for row in rows))
    return path


def draw(seed):
    """A `[problem]` section. None of its own words is marked."""
    rng = random.Random(seed)

    def some(most=3):
        return rng.sample([*COLUMNS, "age", "cd4", "ward", "agee"], rng.randint(1, most))

    def one():
        return some()[0]

    layout = {
        "skip_rows": rng.randint(1, 8),
        "header": rng.random() < 0.7,
        "delimiter": rng.choice([" ", ";", "|", "-", ".", "tab"]),
        "decimal": ",",
        "format": rng.choice(["libsvm", "nist", "xlsx", "parquet"]),
        "encoding": rng.choice(["utf-16", "cp1251", "ascii"]),
        "columns": rng.sample(COLUMNS, rng.choice([3, len(COLUMNS)])),
        "missing": rng.choice([["north"], ["age", "cd4"], {"agee": [1]}]),
    }
    problem = {key: value for key, value in layout.items() if rng.random() < 0.07}
    if rng.random() < 0.15:
        problem |= {key: layout[key] for key in rng.sample(["skip_rows", "header", "delimiter"], 2)}
    if rng.random() < 0.12:
        return problem | {"kind": rng.choice(list(KINDS))}
    kind = rng.choice(["least_squares"] * 3 + ["logistic"] * 3 + ["poisson", "quantile", "hinge"])
    classifies = kind in ("logistic", "hinge")
    target = rng.choice([one(), rng.randint(1, 4), *["status" if classifies else "cd4"] * 3])
    if rng.random() < 0.4:
        shapes = [
            "{}",
            "C({})",
            "log({})",
            "I({} > 50)",
            "age:{}",
            "C(I({} * 1))",
            "offset({})",
            ".",
        ]
        terms = " + ".join(rng.choice(shapes).format(name) for name in some(2))
        problem["formula"] = f"{one() if isinstance(target, int) else target} ~ {terms}"
    else:
        problem["target"] = target
        if rng.random() < 0.85:
            problem["features"] = features = rng.choice([some(2), [rng.randint(1, 10)]])
            problem |= {"categorical": features[:1]} if rng.random() < 0.4 else {}
    more = {
        "weight": one(),
        "offset": one(),
        "reference": {one(): "west"},
        "subset": rng.choice(
            ["{} > 50", "{} != 'north'", "{}", "log({}) > 1", "{} < '2000-01-01'"]
        ).format(one()),
        "site_intercepts": True,
        "intercept": False,
        "covariance": "robust",
    } | ({"trials": one(), "negative": "alive"} if kind == "logistic" else {})
    problem |= {key: value for key, value in more.items() if rng.random() < 0.08}
    if classifies and rng.random() < 0.75:
        problem["positive"] = rng.choice(["dead", "dead", "other", "> 50"])
    return problem | {"kind": kind}


def exchange(problem, sources):
    """All that the agents send each other, show or refuse with, as bytes. None: no scenario."""
    settings = {"problem": problem, "network": {"agents": list(sources)}}
    try:
        assignments = prepare(peeropt.Scenario(settings), with_data=False).assignments
    except InputError:
        return None
    told, hosts = [], {}
    for site, source in sources.items():
        try:
            hosts[site] = Host(assignments[site], source, 0.0, 1)
        except InputError as error:
            told.append(str(error).encode())
    for turn in range(40 if hosts else 0):
        now = turn * 2e-3
        for host in hosts.values():
            for recipient, data in host.poll(now):
                told.append(data)
                if recipient in hosts:
                    hosts[recipient].take(data, now)
    for site, host in hosts.items():
        told.append(json.dumps(host.state(now)).encode())
        try:
            host.replace_rows(sources[site].path.read_bytes().replace(b"north", b"zqx-new", 1))
        except InputError as error:
            told.append(str(error).encode())
    return told


def find_marker(told, sites="ab"):
    """Text around a marked word or number, or a marked number's eight bytes."""
    numbers = re.findall(r"\d+\.\d{3}", str([cells(site) for site in sites]))
    marker = re.compile(rf"(?i)zqx|(?<!\d)({'|'.join(map(re.escape, numbers))})(?!\d)".encode())
    doubles = re.compile(b"|".join(re.escape(struct.pack("<d", float(one))) for one in numbers))
    for data in told:
        # Three letters turn up among random bytes, so a word counts only in a stretch of text.
        for text in re.findall(rb"[ -~]{12,}", data):
            if found := marker.search(text):
                return text[max(found.start() - 80, 0) : found.end() + 40]
        if found := doubles.search(data):
            return found[0]
    return None


def guarded(folder, seed, record=Custody.record):
    policy = POLICIES[seed % len(POLICIES)]
    return {site: Custody(folder / f"{site}.csv", policy=policy, record=record) for site in "ab"}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        ran = leaks = 0
        for number in range(*map(int, sys.argv[1:])):
            for letter in "ab":
                write_site(Path(name), letter, () if number % 10 == 9 else COLUMNS)
            if (said := exchange(draw(number), guarded(Path(name), number))) is not None:
                ran += 1
                if leak := find_marker(said):
                    leaks += 1
                    print(number, draw(number), leak)
    print(f"{ran} scenarios ran, and {leaks} let a marker out")
    sys.exit(leaks > 0)
