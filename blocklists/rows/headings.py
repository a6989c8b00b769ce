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


@lru_cache(maxsize=1024)
def role_of(heading: str) -> Role:
    heading = heading.lower().strip("():")
    return next(role for role in Role if re.search(role.value, heading))
