"""Reads how a DNS server is written down: as a URL, a DNS stamp, a host name, or an address with a port."""

import base64
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from blocklists.addresses import Address, parse_address, quoted
from blocklists.errors import InputError
from verifier.text import is_hostname, is_url_path

# dnsproxy's schemes, each with the transport's name here and its default port.
SCHEMES = {
    "udp": ("do53_udp", 53),
    "tcp": ("do53_tcp", 53),
    "tls": ("dot", 853),
    "https": ("doh", 443),
    "h3": ("doh3", 443),
    "quic": ("doq", 853),
}

_WEB = ("https", "h3")
_STAMP_SCHEMES = {0x00: "udp", 0x02: "https", 0x03: "tls", 0x04: "quic"}
_UNREAD_STAMPS = {
    0x01: "a DNSCrypt server",
    0x05: "an Oblivious DoH target",
    0x81: "a DNSCrypt relay",
    0x85: "an Oblivious DoH relay",
}
_STAMP_HEADER = 9  # the type, and eight bytes of properties
_URL = re.compile(r"(\w+)://([^/#?]*)([^#]*)(#.*)?", re.S)
_WITH_PORT = re.compile(r"(\[.*\]|[^:@]*):([^:]*)|(.*)@(.*)", re.S)
# What a resolver library might take for an address, or a person meant as one, is never looked up.
_MEANT_AS_ADDRESS = re.compile(r".*[:*].*|(.*\.)?\d[^.]*\.?|(\d+\.){3}[^.]*|[\d.-]+(\.x)+", re.S)


class UnreadStamp(InputError):
    """A sound stamp, of a protocol that doqscan does not speak."""

    WHY = "it is a stamp of DNSCrypt or Oblivious DoH"


@dataclass(frozen=True)
class Server:
    """At least one of `ip` and `name` is set. A URL or a stamp also sets `protocol` and `port`."""

    ip: Address | None = None  # None: the name must be looked up
    port: int | None = None
    name: str | None = None  # for SNI, the HTTP authority and the certificate
    protocol: str | None = None  # as in `verifier.record.PROTOCOLS`
    path: str | None = None  # of DoH and DoH3; None if none was given

    def doq_ports(self, default: Sequence[int]) -> Sequence[int]:
        """Another protocol's port says nothing about DoQ's."""
        return [self.port] if self.port and self.protocol in (None, "doq") else default


def parse_server(text: str) -> Server:
    """A URL, a stamp, `HOST`, `HOST:PORT` or `HOST@PORT`. `#NAME` may follow an address."""
    text = text.strip()
    if url := _URL.fullmatch(text):
        if url[1].lower() == "sdns":
            return _stamp(text)
        return _named(_url(text, url[1].lower().replace("doq", "quic"), url[2], url[3]), url[4] or "")
    host, mark, name = text.partition("#")
    return _named(_host_and_port(host), mark + name)


def parse_port(value: object) -> int:
    text = str(value).strip().removesuffix(".0")  # as a spreadsheet writes it
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and 0 < int(text) < 65536):
        raise InputError(f"{quoted(str(value))} is not a port from 1 to 65535")
    return int(text)


def parse_name(text: str) -> str:
    """A host name as it goes on the wire: in lower case and ASCII, without the last dot."""
    name = text.strip().lower().removesuffix(".")
    try:
        name = name if name.isascii() else name.encode("idna").decode()
    except UnicodeError:
        name = ""
    if not is_hostname(name) or is_meant_as_address(name):
        raise InputError(f"{quoted(text)} is not a host name")
    return name


def is_meant_as_address(text: str) -> bool:
    return _MEANT_AS_ADDRESS.fullmatch(text) is not None


def _host_and_port(text: str) -> Server:
    host, port = text, None
    if both := _WITH_PORT.fullmatch(text):
        host, port = both[1] or both[3] or "", parse_port(both[2] or both[4] or "")
    if is_meant_as_address(host):
        return Server(ip=parse_address(host), port=port)
    return Server(name=parse_name(host), port=port)


def _named(server: Server, suffix: str) -> Server:
    if not suffix:
        return server
    if server.ip is None:
        raise InputError(f"{quoted(suffix)} can follow only an address, and {server.name} is a name")
    return replace(server, name=parse_name(suffix[1:]))


def _url(text: str, scheme: str, authority: str, path: str) -> Server:
    if scheme not in SCHEMES:
        raise InputError(f"{quoted(text)} has an unknown scheme; use {', '.join(SCHEMES)} or sdns")
    if not authority or "@" in authority:
        raise InputError(
            f"{quoted(text)} is not a server's URL; write {scheme}://HOST or {scheme}://HOST:PORT"
        )
    path = path.removesuffix("{?dns}")  # the URI template of RFC 8484
    if path not in ("", "/") and not (scheme in _WEB and is_url_path(path)):
        raise InputError(f"{quoted(text)} cannot have the path {quoted(path)}")
    protocol, default_port = SCHEMES[scheme]
    server = _host_and_port(authority)
    return replace(
        server,
        port=server.port or default_port,
        protocol=protocol,
        path=path if scheme in _WEB and path else None,
    )


def _stamp(text: str) -> Server:
    """The format is that of dnscrypt.info/stamps-specifications. Hashes and bootstrap servers are ignored."""
    encoded = text.partition("://")[2].rstrip("=").replace("-", "+").replace("_", "/")  # either alphabet
    try:
        body = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
        if body[0] in _UNREAD_STAMPS:
            raise UnreadStamp(f"{quoted(text)} is {_UNREAD_STAMPS[body[0]]}, which doqscan cannot speak to")
        scheme = _STAMP_SCHEMES[body[0]]
        rest = iter(body[_STAMP_HEADER:])
        address, host, path = _field(rest), "", ""
        if scheme != "udp":
            _skip_hashes(rest)
            host = _field(rest)
            path = _field(rest) if scheme in _WEB else ""
    except UnreadStamp:
        raise
    except (ValueError, LookupError, StopIteration):
        raise InputError(f"{quoted(text)} is not a whole DNS stamp; copy it again") from None
    try:
        return _stamped(scheme, address, host, path)
    except InputError as error:
        raise InputError(f"in the stamp {quoted(text)}: {error}") from None


def _stamped(scheme: str, address: str, host: str, path: str) -> Server:
    # Older stamps have the port on the address, or in place of it.
    only_port = re.fullmatch(r":(\d+)", address)
    at = (
        Server(port=parse_port(only_port[1]))
        if only_port
        else _host_and_port(address)
        if address
        else Server()
    )
    named = _host_and_port(host) if host else Server()
    if not (at.ip or at.name or named.ip or named.name):
        raise InputError("there is neither an address nor a host name")
    if path and not is_url_path(path):
        raise InputError(f"{quoted(path)} is not a path")
    protocol, default_port = SCHEMES[scheme]
    port = named.port or at.port or default_port
    return Server(at.ip or named.ip, port, named.name or at.name, protocol, path or None)


def _field(rest: Iterator[int]) -> str:
    return bytes([next(rest) for _ in range(next(rest))]).decode()


def _skip_hashes(rest: Iterator[int]) -> None:
    more = 1
    while more:
        more, length = divmod(next(rest), 0x80)  # the top bit says that another follows
        for _ in range(length):
            next(rest)
