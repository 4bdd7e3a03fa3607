"""A site's file is named in what agents tell each other, whatever its name is made of."""

import os
import sys

import pytest
from networks import scenario, worst_error
from pooled import Sites

import peeropt


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, names are always Unicode")
@pytest.mark.parametrize("solve", [peeropt.simulate, peeropt.run])
def test_names_that_are_not_utf_8(tmp_path, solve):
    sites = Sites.draw(tmp_path, 3, "least_squares")
    names = [tmp_path / os.fsdecode(b"caf\xe9-%d.csv" % k) for k in range(3)]
    for old, name in zip(sites.problem["data"], names, strict=True):
        os.rename(old, name)
    result = solve(scenario(sites, problem__data=list(map(str, names))))
    assert result.success, result.message
    assert worst_error(result, sites.optimum()) < 1e-7
