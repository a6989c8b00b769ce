"""Reads the control questions of an audit."""

import codecs
import difflib
import functools
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any, NamedTuple, Self

from blocklists.errors import InputError
from verifier.record import Control
from verifier.text import clean, is_hostname

MAX_QUESTIONS = 16
ABSENT_PREFIX, ABSENT_DIGITS = "absent-", 16  # of the label that is put before the `absent` zone
_MAX_BYTES = 64 * 1024
_SINGLE = (Control.ABSENT, Control.SIGNED, Control.BOGUS, Control.EGRESS)
_KEYS = ("known", *_SINGLE, "filters")
_CATEGORY = re.compile(r"[a-z0-9][a-z0-9_-]{0,31}")


class Question(NamedTuple):
    control: Control
    name: str
    category: str | None = None  # of a filter
    addresses: tuple[str, ...] = ()  # of a known name


@dataclass(frozen=True)
class Controls:
    questions: tuple[Question, ...]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with Path(path).open("rb") as file:
                data = file.read(_MAX_BYTES + 1)
            if len(data) > _MAX_BYTES:
                raise InputError(f"the file is larger than {_MAX_BYTES // 1024} KiB")
            wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
            return cls.from_json(tomllib.loads(re.sub("\r\n?", "\n", text)))
        except OSError as error:
            raise InputError(f"--controls {path}: {error.strerror}") from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"--controls {path}: not TOML: {error}") from None
        except InputError as error:
            raise InputError(f"--controls {path}: {error}") from None

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Self:
        """From the keys and values of a controls file."""
        for key in data.keys() - set(_KEYS):
            close = difflib.get_close_matches(key.lower(), _KEYS, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(_KEYS)}"
            raise InputError(f"{clean(key)}: no such key; {hint}")
        questions = [*_known(data.get("known", {})), *_single(data), *_filters(data.get("filters", {}))]
        if not questions:
            raise InputError(f"it has no question; the keys are {', '.join(_KEYS)}")
        if len(questions) > MAX_QUESTIONS:
            raise InputError(
                f"known and filters have too many names: that makes {len(questions)} questions, with two for "
                f"bogus, and an audit asks at most {MAX_QUESTIONS}"
            )
        return cls(tuple(questions))

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for control, name, category, addresses in self.questions:
            if control is Control.KNOWN:
                data.setdefault("known", {})[name] = list(addresses)
            elif control is Control.FILTER:
                data.setdefault("filters", {}).setdefault(category, []).append(name)
            elif control in _SINGLE:
                data[control.value] = name
        return data


@functools.cache
def default_controls() -> Controls:
    return Controls.read(Path(__file__).with_name("controls.toml"))


def _known(table: Any) -> Iterator[Question]:
    example = 'write it as known = { "a.root-servers.net" = ["198.41.0.4"] }, with the name in quotes'
    if not isinstance(table, dict):
        raise InputError(f"known: not a table of names; {example}")
    for name, addresses in table.items():
        key = f"known.{clean(name)}"
        if isinstance(addresses, dict) or not addresses:
            raise InputError(f"{key}: no list of addresses; {example}")
        parsed = {_address(key, each) for each in _listed(addresses)}
        yield Question(Control.KNOWN, _name(key, name), addresses=tuple(sorted(parsed)))


def _single(data: Mapping[str, Any]) -> Iterator[Question]:
    for control in _SINGLE:
        if control in data:
            name = _name(control, data[control])
            if control is Control.ABSENT and not is_hostname(f"{ABSENT_PREFIX}{'0' * ABSENT_DIGITS}.{name}"):
                raise InputError("absent: the zone's name leaves no room for a random label")
            yield Question(control, name)
            if control is Control.BOGUS:
                yield Question(Control.BOGUS_CD, name)


def _filters(table: Any) -> Iterator[Question]:
    if not isinstance(table, dict):
        raise InputError('filters: not a table; write [filters] and below it ads = ["doubleclick.net"]')
    for category, names in table.items():
        key = f"filters.{clean(category)}"
        if category in _KEYS:  # TOML puts every key below [filters] into that table
            raise InputError(f"{key}: not a category; move this key above [filters]")
        if not _CATEGORY.fullmatch(category):
            raise InputError(f"{key}: a category is one word of up to 32 small letters, digits, - and _")
        if not names:
            raise InputError(f"{key}: it has no name")
        for name in dict.fromkeys(_name(key, each) for each in _listed(names)):
            yield Question(Control.FILTER, name, category)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _name(key: str, value: Any) -> str:
    if not isinstance(value, str) or not is_hostname(name := value.strip().lower().removesuffix(".")):
        raise InputError(f"{key}: {clean(repr(value))} is not one domain name, such as example.com")
    return name


def _address(key: str, value: Any) -> str:
    try:
        return str(IPv4Address(str(value).strip()))
    except ValueError:
        raise InputError(
            f"{key}: {clean(repr(value))} is not an IPv4 address; the audit asks for A"
        ) from None
