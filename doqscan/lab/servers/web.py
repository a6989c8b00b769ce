"""Decides what a lab host says to an HTTP request, in any version of HTTP."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import parse_qs

from doqscan.lab import sites
from doqscan.lab.hosts import BAIT, DEFAULT_DOH_PATH, Fault, Host, Web
from doqscan.lab.servers import answers

DNS_MESSAGE = b"application/dns-message"
WELCOME = b"<!doctype html><title>Welcome</title><h1>It works!</h1>"
MAX_BODY = 65535

Headers = list[tuple[bytes, bytes]]


@dataclass
class Request:
    headers: dict[bytes, bytes]  # with HTTP/2's pseudo-headers
    body: bytes = b""

    @classmethod
    def of(cls, headers: Iterable[tuple[bytes, bytes]]) -> "Request":
        return cls(dict(headers))

    def add(self, data: bytes) -> None:
        self.body = (self.body + data)[:MAX_BODY]

    def header(self, name: bytes) -> str:
        return self.headers.get(name, b"").decode("latin-1")


@dataclass(frozen=True)
class Response:
    status: int
    headers: Headers = field(default_factory=list)
    body: bytes = b""

    @property
    def header_block(self) -> Headers:
        """The headers as HTTP/2 and HTTP/3 send them."""
        return [(b":status", b"%d" % self.status), *self.headers]


def handle(host: Host, request: Request) -> Response:
    response = _route(host, request)
    if host.fault is not Fault.ENDLESS:
        response.headers.append((b"content-length", b"%d" % len(response.body)))
    return response


def _route(host: Host, request: Request) -> Response:
    path, _, parameters = request.header(b":path").partition("?")
    method = request.header(b":method")
    if host.kind == "site":
        found = sites.resource(host, path)
        if found is None:
            return Response(404)
        return Response(200, [(b"content-type", found.content_type.encode())], found.body.encode())
    if host.web is Web.ALWAYS_OK:
        return Response(200, [(b"content-type", b"text/html")], WELCOME)
    if host.web is Web.REDIRECT:
        return Response(307, [(b"location", f"https://{BAIT}:{host.doh_port}{DEFAULT_DOH_PATH}".encode())])
    if host.needs_name and request.header(b":authority").partition(":")[0] not in host.certificate.names:
        return Response(421)
    if path != host.doh_path:
        return Response(404)
    if method == "GET":
        return _answer(host, _decode(parameters))
    if method != "POST" or host.web is Web.GET_ONLY:
        return Response(405)
    if request.headers.get(b"content-type") != DNS_MESSAGE:
        return Response(415)
    return _answer(host, request.body)


def _decode(parameters: str) -> bytes:
    try:
        return base64.urlsafe_b64decode(parse_qs(parameters)["dns"][0] + "==")
    except (KeyError, ValueError):
        return b""


def _answer(host: Host, wire: bytes) -> Response:
    query = answers.parse(wire)
    if query is None:
        return Response(400)
    return Response(200, [(b"content-type", DNS_MESSAGE)], answers.respond(host, query))
