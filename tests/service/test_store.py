import json
import shutil
from pathlib import Path

import pytest

from agent_service.errors import InputError
from agent_service.host import Host
from agent_service.problems.base import Source
from agent_service.service.store import Store

# As the first release wrote it, and the second. Never write these again.
VERSION_1 = Path(__file__).with_name("agent-v1.json")
RESTARTED = Path(__file__).with_name("agent-v1-restarted.json")


@pytest.fixture
def store(tmp_path):
    shutil.copy(VERSION_1, tmp_path / "agent.json")
    return Store(tmp_path)


def test_a_version_1_state_opens_whole(store):
    saved = store.load()
    host = Host(saved.assignment, Source(), 0.0, 1, saved.bookmark, saved.changes)
    assert (host.id, host.agent.roster.members()) == ("1", ["0", "1"])
    assert host.agent.work.checkpoint().x == [0.25, -1.5]
    assert [neighbor.url for neighbor in host.terms().neighbors] == ["http://127.0.0.1:8001"]


def test_a_failed_write_leaves_the_old_state(store, monkeypatch):
    saved = store.load()

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        store.save(saved.model_copy(update={"incarnation": 99}))
    assert store.load() == saved


@pytest.mark.parametrize("spoil", [lambda text: text[:99], lambda t: t.replace("1", "2", 1)])
def test_a_state_that_cannot_be_read_is_named_and_kept(store, tmp_path, spoil):
    (path := tmp_path / "agent.json").write_text(text := spoil(VERSION_1.read_text()))
    with pytest.raises(InputError, match=r"agent\.json is damaged, or from a later peeropt"):
        store.load()
    assert path.read_text() == text


def test_a_version_1_state_is_at_its_first_start_and_is_saved_without_loss(store):
    saved = store.load()
    assert saved.assignment.run_and_start == "5eed0001"
    store.save(saved)
    assert store.load() == saved


def holds(whole, part):
    """Whether all that is in `part` is in `whole` too, at any depth."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], part[key]) for key in part)
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


@pytest.mark.parametrize("sample", [VERSION_1, RESTARTED])
def test_nothing_of_a_released_state_is_lost(tmp_path, sample):
    shutil.copy(sample, tmp_path / "agent.json")
    written = json.loads(sample.read_text())
    assert holds(Store(tmp_path).load().model_dump(mode="json"), written)


def test_a_state_with_a_restart_a_joiner_and_a_removal_resumes(tmp_path):
    shutil.copy(RESTARTED, tmp_path / "agent.json")
    (rows := tmp_path / "b.csv").write_text("u,v,w,y\n1,2,3,4\n2,3,5,1\n4,1,1,2\n")
    saved = Store(tmp_path).load()
    host = Host(saved.assignment, Source(rows), 20.0, 1, saved.bookmark, saved.changes)
    state = host.state(20.0)
    assert (state["method"], state["start"], state["removed"]) == ("nrc", 1, ["d"])
    assert host.agent.roster.members() == ["a", "b", "c", "y"]
    assert [link["id"] for link in state["neighbors"]] == ["a", "d", "y"]
    assert saved.assignment.run_and_start == "fdf0040e/1/f3186767"
