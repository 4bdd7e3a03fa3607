"""Why a call to another service failed, in words that tell an operator what to mend."""

import socket
import ssl
from collections.abc import Iterator

import httpx

from agent_service.service.calling import status_line


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        if isinstance(error, BaseExceptionGroup):  # One for each address of a name.
            error = error.exceptions[0]
        else:
            error = error.__cause__ or error.__context__


def is_closed_port(error: BaseException) -> bool:
    """Whether the machine answered that no process listens there."""
    return any(isinstance(cause, ConnectionRefusedError) for cause in _causes(error))


def why_late(url: str) -> str:
    return f"{url} does not answer in time"


def why_unreached(url: str, error: httpx.HTTPError) -> str:
    """For a request to the service at `url` that got no reply."""
    if isinstance(error, httpx.TimeoutException):
        return why_late(url)
    if is_closed_port(error):
        return f"nothing listens at {url}"
    for cause in _causes(error):
        if isinstance(cause, socket.gaierror):
            return f"the name in {url} cannot be resolved"
        if isinstance(cause, ssl.SSLCertVerificationError):
            return (
                f"the TLS certificate of {url} is not trusted ({cause.verify_message}); "
                "check its --tls-cert and the caller's --tls-ca"
            )
        if isinstance(cause, ssl.SSLError) and cause.reason:
            reason = cause.reason.lower().replace("_", " ")
            return f"TLS with {url} failed ({reason}); check --tls-cert and --tls-ca at both ends"
    if isinstance(error, httpx.ConnectError) and str(error):
        return f"{url} cannot be reached ({error})"
    if url.startswith("https"):
        return f"{url} hung up; under mutual TLS it does so if it distrusts the caller's --tls-cert"
    return f"{url} hung up; if it serves TLS, its address must begin with https://"


def why_refused(url: str, reply: httpx.Response) -> str:
    """For a reply from the service at `url` that is no success."""
    if reply.status_code == 401:
        return f"{url} refuses the caller's token; give both the same PEEROPT_TOKEN"
    return f"{url} says: {detail_of(reply)}"


def detail_of(reply: httpx.Response) -> str:
    """The reason that a refusal gives."""
    try:
        return str(reply.json()["detail"])[:1000]
    except (ValueError, LookupError, TypeError):
        server = reply.headers.get("server", "")[
            :40
        ]  # Most likely a proxy, with a page of its own.
        return f"status {status_line(reply.status_code)}{server and f', from {server}'}"
