"""Reads targets, allowlists, blocklists and opt-out files."""

import logging
import os
from collections.abc import Iterator

from blocklists.errors import InputError
from blocklists.formats.recognition import entries_of
from blocklists.listing import Entry, Listing, Say
from blocklists.sets import AddressSet
from blocklists.text import FileName, display_name, is_piped, read_blocks

log = logging.getLogger(__name__)

MAX_ENTRIES = 50_000_000


def read_list(
    path: FileName, *, excluding: bool = False, say: Say = log.log, column: str | None = None
) -> AddressSet:
    """Every address in the file. `-` is standard input.

    Where the file can be read in two ways, this takes the narrower, or with `excluding` the wider.
    `column` is the heading of a table's address column, or its number from 1.
    """
    addresses = AddressSet.from_intervals(
        entry[0] for entry in read_entries(path, excluding=excluding, say=say, column=column)
    )
    if addresses:
        count = "1 address" if addresses.size == 1 else f"{addresses.size:,} addresses"
        say(logging.INFO, f"{display_name(path)} holds {count}")
    return addresses


def read_entries(
    path: FileName, *, excluding: bool = False, say: Say = log.log, column: str | None = None
) -> Iterator[Entry]:
    _refuse_if_plainly_too_long(path)
    listing = Listing(path, excluding, say, column=column)
    count = 0
    for count, entry in enumerate(entries_of(listing), 1):
        if count > MAX_ENTRIES:
            raise _too_long(path)
        yield entry
    listing.finish()
    if excluding and not count:
        say(logging.WARNING, f"{listing.name} has no entries, so it excludes nothing; did its export fail?")


def _refuse_if_plainly_too_long(path: FileName) -> None:
    """Counting lines takes seconds where parsing them would take minutes."""
    # Even compressed, so many entries take more room than this.
    if is_piped(path) or not os.path.isfile(path) or os.path.getsize(path) < MAX_ENTRIES // 1000:
        return
    entries = 0
    for block in read_blocks(path):
        entries += block.count("\n") - sum(block.count("\n" + mark) for mark in "\n#;/ \t")
        if entries > MAX_ENTRIES * 1.001:  # the count is rough; the reader's own is exact
            raise _too_long(path)


def _too_long(path: FileName) -> InputError:
    return InputError(
        f"{display_name(path)}: more than the limit of {MAX_ENTRIES:,} entries; split it, or use CIDR blocks"
    )
