"""Works with domain names in wire format, and tells which site a name belongs to."""

import functools
from collections.abc import Iterator

import dns.name
from publicsuffixlist import PublicSuffixList

ROOT = b"\0"


def to_wire(text: str) -> bytes:
    return dns.name.from_text(text).to_digestable()


def to_text(name: bytes) -> str:
    return dns.name.from_wire(name, 0)[0].to_text()


def suffixes(name: bytes) -> Iterator[bytes]:
    """The name itself, and then each zone above it but the root."""
    while name != ROOT:
        yield name
        name = name[1 + name[0] :]


@functools.cache
def _public_suffixes() -> PublicSuffixList:
    return PublicSuffixList()


@functools.lru_cache(maxsize=4096)
def site_of(name: bytes) -> bytes:
    """The registrable domain. A public suffix is a site of its own."""
    zones = list(suffixes(name))
    site = _public_suffixes().privatesuffix(tuple([zone[1 : 1 + zone[0]] for zone in zones]))
    return zones[-len(site)] if site else name
