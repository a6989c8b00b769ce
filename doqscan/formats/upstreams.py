"""Spells a resolver as DNS clients want it: as a dnsproxy upstream, or as a DNS stamp."""

import base64
import re
from typing import Any

from blocklists.addresses import Address

_STAMP_DOQ = b"\x04"
_NO_PROPERTIES = bytes(8)
_DEFAULT_PORT = 853
_HOST_NAME = re.compile(r"(?=.{,240}\Z)([a-z0-9]([a-z0-9-]{,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{,61}[a-z0-9])?")


def host_name(sent: Any, valid_for_sent: Any, names: Any) -> str | None:
    """The name that the certificate was checked against, or else its first that a client can look up."""
    candidates = [sent if valid_for_sent else None, *(names or ())]
    for name in (name.lower().removesuffix(".") for name in candidates if name and name.isascii()):
        # These would send a client to its own machine.
        if _HOST_NAME.fullmatch(name) and not name.endswith((".localhost", ".localdomain")):
            return str(name)
    return None


def dnsproxy(ip: Address, port: int, name: str | None) -> str:
    return f"quic://{name or _literal(ip)}:{port}"


def stamp(ip: Address | None, port: int, name: str | None) -> str:
    host = name or (_literal(ip) if ip else "")
    # Clients take the port from the host, and the address only in place of a look-up.
    parts = (f"{_literal(ip)}:{port}" if ip else "", "", host if port == _DEFAULT_PORT else f"{host}:{port}")
    body = _STAMP_DOQ + _NO_PROPERTIES + b"".join(bytes([len(part)]) + part.encode() for part in parts)
    return "sdns://" + base64.urlsafe_b64encode(body).decode().rstrip("=")


def _literal(ip: Address) -> str:
    return f"[{ip}]" if ip.version == 6 else str(ip)
