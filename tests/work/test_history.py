import numpy as np
import pytest
from networks import simulation
from pooled import Sites

from agent_service.agent.history import History
from agent_service.limits import MAX_HISTORY
from agent_service.problems.base import Model


class Scaled(Model):
    def __init__(self, unit, name="a"):
        super().__init__(None, None, np.zeros(1), [name])
        self.unit = unit

    def to_user(self, x):
        return self.unit * x


def test_iterates_outlast_a_change_of_units_but_not_of_variables():
    history, one = History(), np.ones(1)
    for update in range(MAX_HISTORY + 9):
        history.add_iterate(update, update, Scaled(update), one, [update], ())
    kept = history.iterates()
    assert [past["x"] for past in kept] == [[update] for update in range(9, MAX_HISTORY + 9)]
    assert all(past["y"] == past["x"] and past["z"] is None for past in kept)
    assert history.iterates(since=MAX_HISTORY + 6) == kept[-2:]
    history.add_iterate(0, 0, Scaled(1, "b"), one, (), ())
    assert len(history.iterates()) == 1


@pytest.mark.parametrize("method", ["nrc", "newton", "next"])
def test_y_and_z_end_as_the_mathematics_says(tmp_path, method):
    """With a step given, working units are the data's. Least squares has the Hessian 2 A'A."""
    sites = Sites.draw(tmp_path, 3, "least_squares")
    step = {"method__step_size": 1.0, "method__mixing": "relay"} if method == "nrc" else {}
    network = simulation(sites, method=method, **step)
    network.run()
    last = network.hosts["1"].agent.work.history.iterates()[-1]
    table, state = np.vstack(sites.tables), network.states()["1"]
    design = np.c_[table[:, :-1], np.ones(len(table))]
    if method == "nrc":
        assert last["y"] == pytest.approx(2 * design.T @ table[:, -1] / 3)
        assert last["z"] == pytest.approx(2 * (design**2).sum(axis=0) / 3)
    elif method == "next":  # The mean gradient vanishes.
        assert np.abs(last["y"]).max() < 1e-5
    else:  # A quadratic's terms are the same at every point.
        assert last["y"] == pytest.approx(state["y"])
        assert last["z"] == pytest.approx(np.diagonal(state["z"]))
