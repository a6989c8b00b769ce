"""What a column's heading, or a word beside a number, says about it."""

import re
from enum import Enum
from functools import lru_cache

ADDRESS_HEADING = re.compile(
    r"(?<![a-z])(ip(v[46])?s?|saddr|addr(ess(es)?)?|cidrs?|networks?|prefix(es)?|ranges?|subnets?)(?![a-z])"
)


class Role(Enum):
    """Each value matches the headings of that role. The first that matches wins."""

    OTHER = r"(?<![a-z])(s?ports?|hits?|asn|ticket|id|ttl|year)(?![a-z])"  # a number that is no extent
    MASK = r"(mask|maske|masque|m[aá]scara|wildcard)(?![a-z])"
    PREFIX = r"^(prefix[ _-]?(len|length|bits)|prefix|cidr)$"
    # These may also be a packet's length, or a file's size.
    LENGTH = r"^(len|length|bits|subnet|länge|longueur)$"
    SIZE = r"(?<![a-z])(size|hosts|addresses|ips|größe|taille)(?![a-z])|(ip|address|host)[ _-]?count"
    COUNT = r"^(count|n|num|number|value|anzahl|nombre)$"
    FIRST = r"(?<![a-z])(first|start|from|begin|low|min|von(?![a-z])|d[eé]but|inicio|desde)|ipstart|ipfrom"
    LAST = (
        r"(?<![a-z])(last|end(?!p)|stop|high|max|broadcast|hasta|(to|bis|fin)(?![a-z]))|ipend|ipto"
        r"|^-$"  # between an address and a last octet
    )
    UNKNOWN = "."
    NONE = "^"


EXTENTS = (Role.MASK, Role.PREFIX, Role.LENGTH, Role.SIZE, Role.LAST)


# What is left of a heading without these says what the column is, if it is about the entry at all.
_NOUNS = re.compile(
    r"ip(v?[46])?s?(_str(ing)?$)?|v[46]|s?add?r(ess(es?)?)?|cidrs?|net(z|work)?s?|prefix(es)?|ranges?|subnets?"
    r"|blocks?|_"
)
_ONLY_ROLE = re.compile(
    r"(host)?(first|start(ing)?|from|begin|low|min|von|d[eé]but|inicio|desde)(host)?"
    r"|(host)?(last|end(ing)?|stop|high|max|broadcast|hasta|to|bis|fin)(host)?"
    r"|(wildcard)?(maske?|masque|m[aá]scara)?(len|length|bits|länge|longueur|size|größe|taille)?|hostcount"
    r"|(count|n|num|number|total|value|anzahl|nombre)?(of)?(hosts)?"
)


@lru_cache(maxsize=1024)
def normal(heading: str) -> str:
    """`errorMessage` and `Error message` are `error_message`."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", heading).lower()).strip("_")


@lru_cache(maxsize=1024)
def role_of(heading: str) -> Role:
    """Generous, so that no exclusion is read too narrowly: `last_seen` may be the end of a range."""
    heading = normal(heading) or heading.strip("():")
    return next(role for role in Role if re.search(role.value, heading))


@lru_cache(maxsize=1024)
def only_role(heading: str) -> Role | None:
    """The role of a heading that says nothing else, as `end_ip` does and `end_time` does not."""
    return role_of(heading) if _ONLY_ROLE.fullmatch(_NOUNS.sub("", normal(heading))) else None


@lru_cache(maxsize=1024)
def names_addresses(heading: str) -> bool:
    """True of `ip`, `IPv6 prefix` and `ip_str`, and not of `scanner_ip`."""
    return bool(normal(heading)) and not _NOUNS.sub("", normal(heading))
