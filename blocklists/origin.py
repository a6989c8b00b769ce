"""How a stranger can tell who is sending: the contact, and the source addresses."""

import errno
import os
import re
import socket
from collections.abc import Iterable
from urllib.parse import unquote

from blocklists.addresses import Address, parse_address
from blocklists.errors import InputError

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

# The host of a URL, or the domain of a mail address.
_DOMAIN = re.compile(r"(?:\w+://(?:[^/?#]*@)?|[^@]*@|)([^/?#:,>\s]*)")
# RFC 2606 and RFC 6761 keep these from everyone.
_NOBODYS = re.compile(r"(^|\.)(example\.(com|net|org)|example|invalid|localhost|test)\.?$", re.IGNORECASE)


def is_example(contact: str) -> bool:
    """Whether this URL or mail address is under a domain at which nobody can be reached."""
    domain = _DOMAIN.match(unquote(contact.strip()))
    return bool(domain and _NOBODYS.search(domain[1]))


def parse_sources(given: str | Iterable[str] | None) -> dict[int, Address]:
    """The addresses of -S, by IP version."""
    texts = [given] if isinstance(given, str) else given or ()
    sources: dict[int, Address] = {}
    for word in " ".join(map(str, texts)).replace(",", " ").split():
        try:
            address = parse_address(word)
        except InputError as error:
            raise InputError(f"--source-ip: {error}") from None
        if address.is_unspecified or address.is_multicast:
            raise InputError(f"--source-ip must be a single host's address, not {address}")
        if (other := sources.setdefault(address.version, address)) != address:
            raise InputError(f"--source-ip takes one IPv{address.version} address, not {other} and {address}")
    return sources


def source_towards(target: Address, source: Address | None = None, interface: str | None = None) -> Address:
    """The address that a connection would leave from, or an OSError. Connecting UDP sends nothing."""
    with socket.socket(FAMILIES[target.version], socket.SOCK_DGRAM) as unused:
        if interface:
            unused.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        if source:
            unused.bind((str(source), 0))
        unused.connect((str(target), 9))
        chosen = parse_address(unused.getsockname()[0].partition("%")[0])
    if source and chosen != source:  # the kernel binds to a broadcast address, and then sends from another
        raise OSError(errno.EADDRNOTAVAIL, os.strerror(errno.EADDRNOTAVAIL))
    return chosen


def require_own(source: Address) -> None:
    try:
        source_towards(source, source)
    except OSError:
        raise InputError(
            f"--source-ip: no connection can leave from {source}; give an address that this machine has"
        ) from None


def lacks_source(version: int) -> str:
    return f"--source-ip has no IPv{version} address; give it once for each family that you send to"
