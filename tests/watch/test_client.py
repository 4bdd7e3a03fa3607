"""The client that the page and the commands share, against stand-ins for agents."""

import asyncio

from agent_service.service.access import Access
from peeropt.running import reader
from peeropt.running.client import Client


async def test_a_moved_agent_is_found_through_its_neighbors(services, ring):
    network = ring()
    before = dict(network.urls)
    network.start("b")
    await services.stop(network.coordinator, before["b"])
    async with Client(network.coordinator, Access(), before) as client:
        assert all((await client.discover()).values())
        assert client.urls == network.urls


async def test_an_address_that_passed_to_another_agent_is_not_believed(ring):
    network = ring()
    async with Client(network.coordinator, Access(), {"b": network.urls["a"]}) as client:
        assert await client.discover() == {"b": None}


async def test_slow_agents_are_awaited_while_replies_keep_coming(monkeypatch):
    async def state(agent, brief, **options):
        await asyncio.sleep(float(agent))
        return {"id": agent}

    monkeypatch.setattr(reader, "_QUIET_S", 0.5)
    urls = dict.fromkeys(("0.1", "0.4", "0.7", "60"), "http://127.0.0.1:1")
    async with Client("127.0.0.1:1", Access(), urls) as client:
        monkeypatch.setattr(client, "state", state)
        assert [bool(found) for found in (await client.states()).values()] == [1, 1, 1, 0]
        assert "does not answer in time" in client.troubles()["60"]


async def test_a_reload_may_take_longer_than_other_requests(ring):
    network = ring()
    async with Client(network.coordinator, Access(), network.urls) as client:
        client._http.timeout, network.reload_s = 0.1, 0.3
        assert await client.reload(["b"]) == ["b"]
