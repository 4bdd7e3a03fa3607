import chaos
import pytest

from agent_service.exchange.shares import Holding


@pytest.mark.parametrize("seed", range(60))
def test_chaos(seed):
    chaos.play(seed)


def fails_somewhere(words):
    with pytest.raises(AssertionError, match=words + r".*replay: python tests/chaos.py \d+"):
        [chaos.play(seed) for seed in range(40)]


def test_chaos_notices_a_leak_of_shares(monkeypatch):
    add = Holding.add
    monkeypatch.setattr(Holding, "add", lambda held, at, share: add(held, at, 0.99 * share))
    fails_somewhere("trackers are off")
