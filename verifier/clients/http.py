"""What a DoH request and its response look like, in any version of HTTP (RFC 8484)."""

import base64
import functools
from collections.abc import Iterable
from importlib import metadata
from typing import Any
from urllib.parse import quote

from verifier.clients.base import Client
from verifier.failures import AttemptFailed
from verifier.messages import MAX_MESSAGE, Askable
from verifier.record import Failure

Headers = list[tuple[bytes, bytes]]
_MEDIA_TYPE = b"application/dns-message"


@functools.lru_cache(maxsize=8)
def _user_agent(contact: str | None) -> bytes:
    try:
        product = f"doqscan/{metadata.version('doqscan')}"
    except metadata.PackageNotFoundError:
        product = "doqscan"
    if contact:
        product += f" (+{quote(contact, safe='%/:?#[]@!$&*+,;=~')})"
    return product.encode()


def make_request(
    query: Askable[Any], client: Client[Any], method: str | None = None
) -> tuple[Headers, bytes]:
    """The headers, which start with HTTP/2's four pseudo-headers, and the body."""
    endpoint, session, method = client.endpoint, client.session, method or client.session.method
    authority = f"{session.server_name}:{endpoint.port}" if session.server_name else str(endpoint)
    path, body = session.path.encode(), query.wire
    if method == "GET":
        path += (b"&dns=" if b"?" in path else b"?dns=") + base64.urlsafe_b64encode(body).rstrip(b"=")
        body = b""
    headers = [
        (b":method", method.encode()),
        (b":scheme", b"https"),
        (b":authority", authority.removesuffix(":443").encode()),
        (b":path", path),
        (b"accept", _MEDIA_TYPE),
    ]
    if not client.options.anonymous:
        headers.append((b"user-agent", _user_agent(client.contact)))
    if body:
        headers += [(b"content-type", _MEDIA_TYPE), (b"content-length", b"%d" % len(body))]
    return headers, body


class Response:
    """Collects the response to one query, and fails as soon as it cannot be DoH."""

    def __init__(self, query: Askable[Any]) -> None:
        self.ended = False
        self._query = query
        self._failure: AttemptFailed | None = None
        self._started = False
        self._is_dns = False
        self._body = bytearray()

    def add_headers(self, headers: Iterable[tuple[bytes, bytes]]) -> None:
        fields = dict(headers)
        status = int(fields.get(b":status", 0))
        if self._started or 100 <= status < 200:  # trailers, or an interim response
            return
        if not 200 <= status < 300:  # a redirect included: none is followed
            self.fail(Failure.HTTP_ERROR, f"HTTP status {status}")
        self._started = True
        self._is_dns = fields.get(b"content-type", b"").lower().startswith(_MEDIA_TYPE)

    def add_body(self, data: bytes) -> None:
        self._body += data
        if len(self._body) > MAX_MESSAGE:
            if self._is_dns:
                self.fail(Failure.TOO_LARGE, "the body is longer than any DNS message")
            else:
                self.fail(Failure.BAD_RESPONSE, "the body is no DNS message")

    def fail(self, failure: Failure, detail: str) -> None:
        self.ended, self._failure = True, AttemptFailed(failure, detail)

    def outcome(self) -> Any:
        """Once it has ended: what the query reads in it, or an AttemptFailed."""
        try:
            return self._failure or self._query.read(bytes(self._body))
        except AttemptFailed as error:
            return error
