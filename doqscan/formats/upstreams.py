"""Spells a resolver as DNS clients want it, as a dnsproxy upstream or a DNS stamp, if they can use it."""

import base64
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from blocklists.addresses import Address
from scanner.quic import STANDARD_PORT, UNPREFIXED_ALPNS

# What dnsproxy offers, and with it AdGuard's other clients. It sends the length prefix under every ALPN.
_CLIENT_VERSIONS = ("v1", "v2")
_CLIENT_ALPNS = ("doq", "doq-i02", "doq-i00", "dq")

_STAMP_DOQ = b"\x04"
_DNSSEC, _NO_FILTER = 1, 4  # a stamp's properties. We cannot know the one between them, "no logs".
_HOST_NAME = re.compile(r"(?=.{,240}\Z)([a-z0-9]([a-z0-9-]{,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{,61}[a-z0-9])?")
# Names that lead a client into its own machine or network, or nowhere: the special-use domains (RFC 6761),
# those of RFC 6762 appendix G, and the ones that home routers answer for.
_LOCAL = re.compile(
    r"(^|\.)(localhost|localdomain|local|arpa|internal|intranet|private|corp|home|lan|invalid|onion|alt"
    r"|fritz\.box|speedport\.ip)\Z"
)


def host_name(sent: Any, valid_for_sent: Any, names: Any) -> str | None:
    """The name that the certificate was checked against, or else its first that a client can look up."""
    candidates = [sent if valid_for_sent else None, *(names or ())]
    for name in (name.lower().removesuffix(".") for name in candidates if name and name.isascii()):
        if _HOST_NAME.fullmatch(name) and not _LOCAL.search(name):
            return str(name)
    return None


def obstacle(version: str | None, alpn: str | None, record: Mapping[str, Any]) -> str | None:
    """Why today's clients cannot talk to this server. What is unknown, as after an import, is no obstacle."""
    versions = [each for each in (version, *(record.get("versions") or ())) if each]
    if versions and not set(versions) & set(_CLIENT_VERSIONS):
        return "with only draft versions of QUIC"
    alpns = [each for each in (alpn, *(record.get("alpns") or ())) if each]
    common = next((each for each in alpns if each in _CLIENT_ALPNS), None)
    if alpns and not common:
        return "with only ALPNs that clients do not offer"
    # The framing was seen under the negotiated ALPN. Under another, its draft decides.
    seen = record.get("framing") if common == alpn else None
    if seen == "unprefixed" or (seen is None and common in UNPREFIXED_ALPNS):
        return "without the length prefix that clients send"
    return None


def certificate_obstacle(name: str | None, record: Mapping[str, Any], now: datetime) -> str | None:
    """Why a client would reject a trusted certificate, if its host is `name`, or else the address."""
    if not name and not record.get("valid_for_address"):
        return "with a certificate that holds neither a usable name nor the address"
    if record.get("not_after") and datetime.fromisoformat(record["not_after"]).timestamp() < now.timestamp():
        return "with a certificate that has expired since"
    return None


def dnsproxy(ip: Address, port: int, name: str | None, audit: Mapping[str, Any] | None = None) -> str:
    return f"quic://{name or _literal(ip)}:{port}"


def stamp(ip: Address | None, port: int, name: str | None, audit: Mapping[str, Any] | None = None) -> str:
    audit = audit or {}
    properties = _DNSSEC * bool(audit.get("dnssec")) | _NO_FILTER * (audit.get("filters") == [])
    address = _literal(ip) if ip else ""
    host = name or address
    # Clients take the port from the host, and the address only in place of a look-up.
    parts = (address, "", host if port == STANDARD_PORT else f"{host}:{port}")
    body = _STAMP_DOQ + properties.to_bytes(8, "little")
    body += b"".join(bytes([len(part)]) + part.encode() for part in parts)
    return "sdns://" + base64.urlsafe_b64encode(body).decode().rstrip("=")


def _literal(ip: Address) -> str:
    return f"[{ip}]" if ip.version == 6 else str(ip)
