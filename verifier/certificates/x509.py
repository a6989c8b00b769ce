"""Reads the parts of a certificate one by one, so that an odd encoding of one does not cost the others.

cryptography refuses a whole certificate, or all of its extensions, over a fault that TLS clients accept.
"""

import functools
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from ipaddress import ip_address
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.serialization import load_der_public_key

from verifier.text import clean

_KEPT = 4  # certificates: the handshake and the record each read several parts of the same one
_VERSION, _EXTENSIONS = 0xA0, 0xA3
_DNS_NAME, _IP_ADDRESS = 0x82, 0x87
_UTC_TIME = 0x17
_SUBJECT_ALT_NAME = bytes.fromhex("551d11")
_COMMON_NAME = bytes.fromhex("550403")
_ATTRIBUTES = {
    _COMMON_NAME: "CN",
    bytes.fromhex("550406"): "C",
    bytes.fromhex("550407"): "L",
    bytes.fromhex("550408"): "ST",
    bytes.fromhex("55040a"): "O",
    bytes.fromhex("55040b"): "OU",
    bytes.fromhex("2a864886f70d010901"): "emailAddress",
}
_ENCODINGS = {0x14: "latin-1", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}  # the other string types fit UTF-8
_TIME = re.compile(rb"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)?(\.\d+)?(Z|[+-]\d{4})?")


class _Element:
    """Points into the certificate's bytes, since most parts are never read."""

    __slots__ = ("_content", "_data", "_end", "_start", "tag")

    def __init__(self, data: bytes, start: int, content: int, end: int) -> None:
        self.tag, self._data, self._start, self._content, self._end = data[start], data, start, content, end

    @property
    def content(self) -> bytes:
        return self._data[self._content : self._end]

    @property
    def whole(self) -> bytes:
        return self._data[self._start : self._end]

    def children(self) -> list["_Element"]:
        return _elements(self._data, self._content, self._end)


class _Body(NamedTuple):
    issuer: _Element
    validity: _Element
    subject: _Element
    key: _Element
    rest: list[_Element]


def _elements(data: bytes, start: int, end: int) -> list[_Element]:
    found = []
    while start + 2 <= end:
        length, content = data[start + 1], start + 2
        if length & 0x80:
            content += length & 0x7F
            length = int.from_bytes(data[start + 2 : content])
        if content + length > end:
            break
        found.append(_Element(data, start, content, content + length))
        start = content + length
    return found


@functools.lru_cache(maxsize=_KEPT)
def _body(der: bytes) -> _Body:
    try:
        (certificate, *_) = _elements(der, 0, len(der))
        fields = certificate.children()[0].children()
        _serial, _algorithm, issuer, validity, subject, key, *rest = fields[fields[0].tag == _VERSION :]
    except (IndexError, ValueError):
        raise ValueError("not a certificate") from None
    return _Body(issuer, validity, subject, key, rest)


# Each of these raises ValueError if its part cannot be read.


@functools.lru_cache(maxsize=_KEPT)
def public_key(der: bytes) -> PublicKeyTypes:
    return load_der_public_key(key_info(der))


def key_info(der: bytes) -> bytes:
    """Its SubjectPublicKeyInfo."""
    return _body(der).key.whole


def subject(der: bytes) -> str:
    return _spell(_body(der).subject)


def issuer(der: bytes) -> str:
    return _spell(_body(der).issuer)


def common_names(der: bytes) -> tuple[str, ...]:
    return tuple(text for kind, text in _attributes(_body(der).subject) if kind == _COMMON_NAME)


def validity(der: bytes) -> tuple[datetime | None, datetime | None]:
    not_before, not_after = _body(der).validity.children()
    return _time(not_before), _time(not_after)


def dns_names(der: bytes) -> tuple[str, ...]:
    return tuple(clean(name.content) for name in _alternative_names(der) if name.tag == _DNS_NAME)


def addresses(der: bytes) -> tuple[str, ...]:
    packed = (name.content for name in _alternative_names(der) if name.tag == _IP_ADDRESS)
    return tuple(str(ip_address(address)) for address in packed if len(address) in (4, 16))


@functools.lru_cache(maxsize=_KEPT)
def _alternative_names(der: bytes) -> tuple[_Element, ...]:
    found: list[_Element] = []
    for wrapper in (field for field in _body(der).rest if field.tag == _EXTENSIONS):
        (extensions,) = wrapper.children()
        for parts in map(_Element.children, extensions.children()):
            if parts and parts[0].content == _SUBJECT_ALT_NAME:
                for names in parts[-1].children():
                    found += names.children()
    return tuple(found)


def _attributes(name: _Element) -> Iterator[tuple[bytes, str]]:
    for group in name.children():
        for kind, value in map(_Element.children, group.children()):
            encoding = _ENCODINGS.get(value.tag, "utf-8")
            yield kind.content, clean(value.content.decode(encoding, "backslashreplace"))


def _spell(name: _Element) -> str:
    """The usual attributes, the most specific first, as in RFC 4514."""
    known = [(_ATTRIBUTES[kind], text) for kind, text in _attributes(name) if kind in _ATTRIBUTES]
    return ",".join(kind + "=" + text.replace(",", "\\,") for kind, text in reversed(known))[:1000]


def _time(element: _Element) -> datetime | None:
    text = element.content
    if element.tag == _UTC_TIME:
        text = (b"19" if text[:2] >= b"50" else b"20") + text
    if not (match := _TIME.fullmatch(text)):
        return None
    year, month, day, hour, minute, second, _, zone = (part.decode() for part in match.groups(b""))
    try:
        spelled = f"{year}-{month}-{day}T{hour}:{minute}:{second or '00'}{zone or 'Z'}"
        return datetime.fromisoformat(spelled).astimezone(UTC)
    except (ValueError, OverflowError):
        return None
