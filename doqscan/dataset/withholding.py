"""Takes opted-out addresses out of other hosts' records: from names, DDR hints, answers and the like."""

import json
import re
from collections.abc import Sequence

from doqscan.inventory.connection import named_queries
from doqscan.inventory.driver import Connection

WITHHELD = '"(withheld)"'
_MAX_REMEMBERED = 200_000
# Times, hashes and fingerprints are our own text, in which some digits would spell an address by chance.
_OURS = r'"(?:time|not_before|not_after|sha256|spki_sha256|quic_fingerprint)": "[^"\\]*+"'
_STRING = re.compile(rf'{_OURS}|("(?:[^"\\]++|\\.)*+")')


class Withholding:
    """Most strings come again every week, so it remembers those that spell no opted-out address."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._harmless: set[str] = set()

    async def applied_to(self, records: Sequence[str]) -> Sequence[str]:
        """Takes and gives JSON as Postgres writes it."""
        if len(self._harmless) > _MAX_REMEMBERED:
            self._harmless.clear()
        strings = {string for record in records for string in _STRING.findall(record)} - self._harmless - {""}
        texts = {string: json.loads(string) for string in strings}
        spelling = set(await named_queries().spelling_optouts(self._connection, texts=list(texts.values())))
        hidden = {string for string, text in texts.items() if text in spelling}
        self._harmless |= strings - hidden
        if not hidden:
            return records
        return [
            _STRING.sub(lambda found: WITHHELD if found[1] in hidden else found[0], each) for each in records
        ]
