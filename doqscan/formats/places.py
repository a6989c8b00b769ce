"""An address's country, continent and AS, cleaned of the ways in which sources say "unknown"."""

import re
from typing import NamedTuple

from doqscan.formats.continents import CONTINENT_OF, CONTINENTS

_ASN = re.compile(r"(?:AS)?([0-9]{1,10})(?:\.0)?", re.IGNORECASE)
_ASN_AND_NAME = re.compile(r"(AS[0-9]+)\s+(.+)", re.IGNORECASE | re.S)

# The headings of each part of a place, the surest first.
COUNTRY_KEYS = ("country_code", "country_iso_code", "countrycode", "cc", "country", "iso_code")
CONTINENT_KEYS = ("continent_code", "continent")
ASN_KEYS = (
    "asn",
    "as_number",
    "autonomous_system_number",
    "as",
    "as_num",
    "origin_as",
    "origin_asn",
    "origin",
)
AS_NAME_KEYS = ("as_name", "asname", "autonomous_system_organization", "as_org", "asn_org", "as_description")


def split_as(value: object) -> tuple[str, str | None]:
    """ "AS64500 Example" holds a name too."""
    found = _ASN_AND_NAME.fullmatch(text := str(value).strip())
    return (found[1], found[2]) if found else (text, None)


def parse_asn(value: object) -> int | None:
    """From 64500 or "AS64500". None if it is no AS number."""
    found = _ASN.fullmatch(str(value).strip())
    return int(found[1]) if found and int(found[1]) < 1 << 32 else None


class Place(NamedTuple):
    country: str | None = None
    continent: str | None = None
    asn: int | None = None
    as_name: str | None = None
    country_of_as: bool = (
        False  # the country is where the AS is registered, which may be far from the address
    )

    @classmethod
    def of(cls, country: object, continent: object, asn: object, as_name: object) -> "Place":
        code, region, number = str(country).upper(), str(continent).upper(), parse_asn(asn)
        return cls(
            code if code in CONTINENT_OF else None,
            region if region in CONTINENTS else CONTINENT_OF.get(code),
            number or None,  # AS 0 means not routed
            as_name.replace("\xa0", " ") if number and as_name and isinstance(as_name, str) else None,
        )

    def completed_by(self, other: "Place") -> "Place":
        """This place wins, except that a country of the AS yields to what is known of the address."""
        asn = self.asn or other.asn
        as_name = self.as_name or (other.as_name if other.asn == asn else None)
        first, second = (other, self) if self.country_of_as and not other.country_of_as else (self, other)
        where = second if not first.country and first.continent in (None, second.continent) else first
        return Place(where.country, where.continent, asn, as_name, where.country_of_as)
