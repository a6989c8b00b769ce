"""Brings the opt-outs to the weeks that are already published."""

import asyncio
import fcntl
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from blocklists.errors import DoqscanError
from blocklists.sets import AddressSet
from doqscan.files import replacing
from doqscan.formats.published import EXPORTS, REPORT, Withdrawal, names_in
from doqscan.inventory.connection import Inventory, InventoryError
from doqscan.inventory.optouts import opted_out

log = logging.getLogger(__name__)

_WEEK = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]"


@asynccontextmanager
async def sole_writer(root: Path) -> AsyncIterator[None]:
    """Keeps two commands from undoing each other's changes to the published folder."""
    descriptor = os.open(root, os.O_RDONLY)
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                await asyncio.sleep(0.1)
        yield
    finally:
        os.close(descriptor)


async def withdraw_optouts(inventory: Inventory, root: Path) -> int:
    """Replaces each file that lists an opted-out address, says so, and returns how many there were.

    A week that cannot be rewritten does not hold up the others. It is an error at the end.
    """
    if not root.is_dir():
        return 0
    changed, failures = 0, []
    async with sole_writer(root):
        addresses = await opted_out(inventory)
        for folder in sorted(root.glob(f"{_WEEK}/")) if addresses else ():
            try:
                changed += await _rewrite(inventory, folder, addresses)
            except InventoryError:
                raise
            except (DoqscanError, OSError, UnicodeError) as error:
                failures.append(f"{folder}: {error}")
    if failures:
        raise DoqscanError(
            f"the opt-outs are in force, but may still be listed in {'; '.join(failures[:3])}"
            f"{' and more weeks' if failures[3:] else ''}. Mend that, and run this again"
        )
    return changed


async def _rewrite(inventory: Inventory, folder: Path, addresses: AddressSet) -> int:
    paths = (folder / name for name in (*EXPORTS, REPORT))
    old = {path.name: path.read_bytes().decode() for path in paths if path.exists()}
    names = await inventory.queries.names_of_optouts(inventory.pool, names=list(names_in(old)))
    told = []
    for name, text in Withdrawal(addresses, set(names)).applied_to(old).items():
        if text != old[name]:
            with replacing(folder / name) as stream:
                stream.write(text)
            lost = old[name].count("\n") - text.count("\n")
            told.append(f"{lost:,} line{'s' * (lost != 1)} of {name}" if lost > 0 else f"names in {name}")
    if told:
        log.info("%s: removed %s", folder, ", ".join(told))
    return len(told)
