"""Who may talk to a service, and how this one proves itself to others. Shared by all services."""

import hmac
import ipaddress
import json
import logging
import math
import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from agent_service.errors import InputError
from agent_service.limits import MAX_BODY_BYTES
from agent_service.service.addresses import is_outbound
from agent_service.service.calling import Ways

OPEN_PATHS = ("/healthz", "/readyz")
DOCS_PATH = "/docs"  # A fixed page that asks for the token, since a browser cannot send one for it.
_LOGGING_S = 10.0  # A caller with a wrong token tries again and again, and is logged this often.


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@dataclass(frozen=True)
class Access:
    """`ca` is trusted for other services' certificates and, with `mutual`, for clients' too.
    Calls go out by `proxies`, as `proxies_in_environment` gives them."""

    token: str | None = field(default=None, repr=False)
    cert: Path | None = None
    key: Path | None = None
    ca: Path | None = None
    mutual: bool = False
    proxies: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)

    def __post_init__(self) -> None:
        if self.token is not None and not all("!" <= letter <= "~" for letter in self.token or " "):
            raise InputError("a token is one word of printable ASCII characters")
        if self.mutual and not (self.cert and self.ca):
            raise InputError("mutual TLS needs --tls-cert and --tls-ca")
        if self.key and not self.cert:
            raise InputError("--tls-key needs --tls-cert")

    @property
    def headers(self) -> dict[str, str]:
        return {"authorization": f"Bearer {self.token}"} if self.token else {}

    @cached_property
    def tls(self) -> ssl.SSLContext:
        """For outgoing connections. Raises InputError if the files cannot be used."""
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.cert:
                context.load_cert_chain(self.cert, self.key)
        except OSError as error:
            files = ", ".join(str(path) for path in (self.cert, self.key, self.ca) if path)
            raise InputError(f"cannot use the TLS files {files}: {error}") from None
        return context

    def client(self, url: str = "", timeout: float = 5.0) -> httpx.AsyncClient:
        """A client for any service. Raises InputError at once if `url` needs unusable TLS files."""
        if url.startswith("https"):
            _ = self.tls
        ways = Ways(lambda: self.tls, self.proxies)
        return httpx.AsyncClient(
            headers=self.headers, transport=ways, timeout=timeout, trust_env=False
        )

    def peer_url(self, url: str) -> str:
        """An address that someone asks this service to call or pass on. Raises InputError."""
        if is_outbound(url):
            return url
        url = base_url(url)
        if not self.token and not is_loopback(urlsplit(url).hostname):
            raise InputError(f"without a token, only loopback addresses are used, not {url!r}")
        return url


def base_url(text: str) -> str:
    """A service's address, from `host:port` or a URL. Raises InputError."""
    url = (text if "://" in text else f"http://{text}").strip().rstrip("/")
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        plain = url.isascii() and url.isprintable() and not set(url) & set(" \\@?#")
        if sound and plain and httpx.URL(url).host:
            return url
    except (ValueError, httpx.InvalidURL):
        pass
    raise InputError(f"{text!r:.80} is not an address such as http://127.0.0.1:8000")


class Guard:
    """ASGI middleware that refuses strangers, other sites' pages and oversized bodies."""

    def __init__(
        self, app: ASGIApp, access: Access, open_paths: tuple[str, ...] = (*OPEN_PATHS, DOCS_PATH)
    ):
        self._app, self._token, self._open_paths = app, access.token, open_paths
        self._logged_at = -math.inf

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        refusal = self._refusal(scope["path"], Headers(scope=scope))
        if refusal is None:
            limited = _limited(receive) if scope["type"] == "http" else receive
            return await self._app(scope, limited, send)
        if refusal[0] == 401 and time.monotonic() > self._logged_at + _LOGGING_S:
            self._logged_at = time.monotonic()
            fields = {"caller": (scope.get("client") or [""])[0], "path": scope["path"][:80]}
            logging.getLogger("peeropt").warning("token refused", extra={"fields": fields})
        if scope["type"] == "websocket":
            return await send({"type": "websocket.close"})  # Before the handshake, this is a 403.
        status, detail = refusal
        headers = [(b"content-type", b"application/json")]
        headers += [(b"www-authenticate", b"Bearer")] if status == 401 else []
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": json.dumps({"detail": detail}).encode()})

    def _refusal(self, path: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        if not self._token and not is_loopback(_hostname(host)):
            return 403, "without a token, the Host header must name a loopback address"
        if "origin" in headers and not self._is_own_page(headers):
            return 403, (
                f"pages of other origins may not use this service: {headers['origin'][:80]} is not "
                f"{host[:80]}. A proxy in between must pass on the browser's Host header, as "
                "nginx does with `proxy_set_header Host $http_host`."
            )
        if self._token and path not in self._open_paths:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.strip().encode(), self._token.encode())
            if not matches or scheme.lower() != "bearer":
                hint = f", or open {DOCS_PATH} in a browser" * (DOCS_PATH in self._open_paths)
                return 401, f"send the network's token as `Authorization: Bearer TOKEN`{hint}"
        length = headers.get("content-length", "0")
        if not length.isascii() or not length.isdigit() or int(length[:20]) > MAX_BODY_BYTES:
            return 413, _TOO_LARGE
        return None

    def _is_own_page(self, headers: Headers) -> bool:
        """A proxy may have replaced `Host`. No page of another origin can set the other headers."""
        origin, host = headers["origin"].partition("://")[2], headers.get("host", "")
        if site := headers.get("sec-fetch-site"):  # The browser's own word, where it gives one.
            return site == "same-origin"
        if origin and origin in (host, headers.get("x-forwarded-host")):
            return True
        # A proxy may drop the port. Pages on this host's other ports then lack only the token.
        return bool(self._token and host) and origin.rpartition(":")[0] == host


_TOO_LARGE = f"a body has at most {MAX_BODY_BYTES} bytes"


def _hostname(host: str) -> str | None:
    try:
        return urlsplit(f"//{host}").hostname
    except ValueError:
        return None


def _limited(receive: Receive) -> Receive:
    """Count the body as it comes, since a chunked one declares no length."""
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > MAX_BODY_BYTES:
            raise HTTPException(413, _TOO_LARGE)
        return message

    return counting
