"""Requests to other services. The way is chosen for each destination: plain or under TLS, direct
or by a proxy, or over a line that this process holds already."""

import asyncio
import errno
import ipaddress
import ssl
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Protocol
from urllib.parse import urlsplit

import httpx

from agent_service.errors import InputError

_REQUESTS_AT_ONCE = 16
_TURN_S = 0.25  # A service that is alive answers well within this.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=20)
_NO_SERVICE_BEHIND = (502, 503, 504)


class Line(Protocol):
    """A way to one agent that needs no new connection. `transport` names its kind."""

    transport: str

    def send(self, data: bytes) -> None:
        """Pass on a neighbor's message, or lose it."""

    async def ask(self, method: str, target: str, kind: str, body: bytes) -> httpx.Response:
        """Make a request. `target` is a route with its query, and `kind` the content type."""


_LINES: dict[str, list[Line]] = {}  # By the agent's address, the latest last.


def line_to(url: str) -> Line | None:
    lines = _LINES.get(url)
    return lines[-1] if lines else None


@contextmanager
def holding(url: str, line: Line) -> Iterator[None]:
    """Meanwhile all that this process has for the agent at `url` goes over `line`."""
    _LINES.setdefault(url, []).append(line)
    try:
        yield
    finally:
        _LINES[url].remove(line)
        if not _LINES[url]:
            del _LINES[url]


def proxies_in_environment() -> dict[str, str]:
    """HTTP_PROXY, HTTPS_PROXY, ALL_PROXY and NO_PROXY, by their first word. Raises InputError."""
    given = urllib.request.getproxies_environment()
    found = {name: given[name] for name in ("http", "https", "all") if name in given}
    if not found:
        raise InputError("--use-proxy needs HTTP_PROXY, HTTPS_PROXY or ALL_PROXY to be set")
    for name, text in found.items():
        found[name] = url = text if "://" in text else f"http://{text}"
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                continue
        # The value is not shown, since it may hold a password.
        raise InputError(f"{name.upper()}_PROXY must be an address such as http://proxy:3128")
    return found | {"no": given.get("no", "")}


def proxy_for(url: str, proxies: Mapping[str, str]) -> str | None:
    if not proxies:
        return None
    parts = urlsplit(url)
    if urllib.request.proxy_bypass_environment(parts.netloc, proxies):  # type: ignore[attr-defined]
        return None
    for entry in proxies["no"].split(","):
        with suppress(ValueError):
            if ipaddress.ip_address(parts.hostname or "") in ipaddress.ip_network(entry.strip()):
                return None
    return proxies.get(parts.scheme) or proxies.get("all")


class Ways(httpx.AsyncBaseTransport):
    """Makes a few requests at a time. httpx's own queue takes time quadratic in its length.

    A request that takes long gives up its turn, so that dead services do not hold up live ones.
    A proxy's word that there is no service behind it is raised as a failure to connect.
    """

    def __init__(self, tls: Callable[[], ssl.SSLContext], proxies: Mapping[str, str]) -> None:
        self._tls, self._proxies = tls, proxies
        self._pools: dict[tuple[str, str | None], httpx.AsyncHTTPTransport] = {}
        self._turns = asyncio.Semaphore(_REQUESTS_AT_ONCE)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        url = str(request.url)
        place = url.partition("?")[0]
        address = place.rpartition("/v1/" if "/v1/" in place else "/")[0]
        if line := line_to(address):
            return await _over(line, request, url.removeprefix(address))
        if request.url.scheme == "outbound":
            refusal = ConnectionRefusedError(errno.ECONNREFUSED, "it holds no stream open")
            raise httpx.ConnectError(str(refusal)) from refusal
        proxy = proxy_for(url, self._proxies)
        try:
            reply = await self._in_turn(self._pool(request.url.scheme, proxy), request)
        except httpx.ProxyError as error:
            cause = f"the proxy answers {error}"
        except httpx.ConnectError as error:
            if not proxy or _is_tls_failure(error):
                raise
            cause = f"the proxy {urlsplit(proxy).netloc.rpartition('@')[2]} fails: {error}"
        else:
            is_ours = "json" in reply.headers.get("content-type", "") and reply.status_code == 503
            if reply.status_code not in _NO_SERVICE_BEHIND or is_ours:
                return reply
            await reply.aclose()
            cause = f"its proxy answers {status_line(reply.status_code)}"
        # Raised out here and so without a cause: a proxy's closed port says nothing of the agent's.
        raise httpx.ConnectError(cause)

    def _pool(self, scheme: str, proxy: str | None) -> httpx.AsyncHTTPTransport:
        if (scheme, proxy) not in self._pools:
            # Loading the system's certificates takes a while, so plain HTTP does without.
            tls = self._tls() if scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            options: dict[str, Any] = {"verify": tls, "limits": _LIMITS, "trust_env": False}
            self._pools[scheme, proxy] = httpx.AsyncHTTPTransport(proxy=proxy, **options)
        return self._pools[scheme, proxy]

    async def _in_turn(
        self, pool: httpx.AsyncHTTPTransport, request: httpx.Request
    ) -> httpx.Response:
        await self._turns.acquire()
        held = [self._turns]

        def end_turn() -> None:
            if held:
                held.pop().release()

        timer = asyncio.get_running_loop().call_later(_TURN_S, end_turn)
        try:
            return await pool.handle_async_request(request)
        finally:
            timer.cancel()
            end_turn()

    async def aclose(self) -> None:
        for pool in self._pools.values():
            await pool.aclose()


def status_line(status: int) -> str:
    """Such as `502 Bad Gateway`."""
    return f"{status} {httpx.codes.get_reason_phrase(status)}".strip()


def _is_tls_failure(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLError):
        error = error.__cause__ or error.__context__
    return error is not None


async def _over(line: Line, request: httpx.Request, target: str) -> httpx.Response:
    kind, body = request.headers.get("content-type", ""), await request.aread()
    try:
        async with asyncio.timeout(request.extensions["timeout"]["read"]):
            return await line.ask(request.method, target, kind, body)
    except TimeoutError:
        raise httpx.ReadTimeout("no reply") from None
