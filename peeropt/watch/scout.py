"""Finding a network's agents and reading their brief states, whoever comes and goes."""

import asyncio
import time
from collections.abc import Sequence

from agent_service.errors import InputError
from agent_service.service.access import Access
from agent_service.settings import Json
from peeropt.running.client import Client
from peeropt.running.reader import is_from
from peeropt.watch.addresses import AddressBook, Addresses

_SEARCH_EVERY_S = 5.0  # While some agents answer and others do not.
_GRACE_S = 0.1  # How long a sweep waits for agents that were silent at the last.
_FIRST_FIND_S = 1.0  # And how long for any address, while none is known.


class Scout:
    """`seeds` are addresses of the coordinator or of agents. `client.urls` holds what it found."""

    def __init__(self, seeds: Sequence[str], access: Access, book: AddressBook) -> None:
        self.seeds, self.run = list(seeds), book.kept.run
        self.client = Client(seeds[0], access, book.kept.urls)
        self._access, self._book = access, book
        self._silent: set[str] = set()
        self._recovery: asyncio.Task[None] | None = None
        self._searched_at = 0.0
        self._found: Addresses | None = None
        self.refusal = ""  # Why the last search was turned away, if it was.

    async def close(self) -> None:
        if self._recovery:
            self._recovery.cancel()
        await self.client.__aexit__()

    async def sweep(self) -> dict[str, Json | None]:
        """Every agent's brief state, or None. Raises InputError if the token is refused.

        Silent agents are tried on the side, since each may take seconds to time out.
        """
        urls = self.client.urls
        if self._silent or not urls:
            if self._recovery is None or self._recovery.done():
                self._recovery = asyncio.ensure_future(self._recover())
            await asyncio.wait([self._recovery], timeout=_GRACE_S if urls else _FIRST_FIND_S)
        self._adopt()
        skipped = set(self._silent)
        states = await self.client.walk(brief=True, skip=skipped, run=self.run)
        recovered = skipped - self._silent  # On the side, while the others were being read.
        self._silent = {agent for agent, state in states.items() if state is None} - recovered
        self._book.keep(Addresses(run=self.run, urls=dict(urls)))
        return states

    def _adopt(self) -> None:
        """Take up the addresses that the last search found."""
        found, self._found, urls = self._found, None, self.client.urls
        if found is None:
            return
        if found.run != self.run:
            if self._silent < urls.keys():  # The run that is shown still has agents.
                return
            self.run, self._silent = found.run, set()
            urls.clear()
        for agent, url in found.urls.items():
            if agent not in urls or (url and url != urls[agent] and agent in self._silent):
                urls[agent] = url
                self._silent.discard(agent)

    async def _recover(self) -> None:
        """Try the silent agents again, and now and then ask the seeds where they are."""
        none_answers = self._silent >= self.client.urls.keys()
        searches = none_answers or time.monotonic() > self._searched_at + _SEARCH_EVERY_S
        async with Client(self.seeds[0], self._access, self.client.urls) as aside:
            await asyncio.gather(self._retry(aside), *([self._search()] if searches else []))

    async def _retry(self, aside: Client) -> None:
        def note(agent: str, state: Json | None) -> None:
            if is_from(agent, state, self.run):
                self._silent.discard(agent)

        await aside.states(self._silent & aside.urls.keys(), brief=True, on_reply=note)

    async def _search(self) -> None:
        self._searched_at, refusal = time.monotonic(), ""
        asking = [asyncio.ensure_future(self._ask(seed)) for seed in self.seeds]
        try:
            for reply in asyncio.as_completed(asking):
                try:
                    if found := await reply:
                        self._found, refusal = found, ""
                        break
                except InputError as error:
                    refusal = str(error)
        finally:
            for task in asking:
                task.cancel()
            await asyncio.gather(*asking, return_exceptions=True)
        self.refusal = refusal

    async def _ask(self, seed: str) -> Addresses | None:
        async with Client(seed, self._access) as client:
            run, urls = await client.introduction() or ("", {})
        return Addresses(run=run, urls=urls) if run else None
