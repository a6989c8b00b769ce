"""Brings the opt-outs to the weeks that are already published."""

import asyncio
import fcntl
import logging
import os
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from blocklists.errors import DoqscanError
from blocklists.sets import AddressSet
from doqscan.files import replacing
from doqscan.formats.published import Withdrawal, listings_in, names_in, weeks_in
from doqscan.inventory.connection import Inventory
from doqscan.inventory.errors import InventoryError
from doqscan.inventory.optouts import opted_out
from doqscan.site.pages import write_site

log = logging.getLogger(__name__)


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
    changed = 0
    failures: list[str] = []
    async with sole_writer(root):
        if not (addresses := await opted_out(inventory)):
            return 0
        for draft in root.glob(".*-*-*.draft/"):  # of a `weekly` that was killed
            shutil.rmtree(draft, ignore_errors=True)
        operators = set(await inventory.queries.operators_of_optouts(inventory.pool))
        for folder in weeks_in(root):
            with _noting(failures, folder):
                changed += await _rewrite(inventory, folder, addresses, operators)
        with _noting(failures, root):
            write_site(root)
    if failures:
        raise DoqscanError(
            f"the opt-outs are in force, but may still be listed in {'; '.join(failures[:3])}"
            f"{' and more weeks' if failures[3:] else ''}. Mend that, and run this again"
        )
    return changed


@contextmanager
def _noting(failures: list[str], place: Path) -> Iterator[None]:
    try:
        yield
    except InventoryError:
        raise
    except (DoqscanError, OSError, UnicodeError) as error:
        failures.append(f"{place}: {error}")


async def _rewrite(inventory: Inventory, folder: Path, addresses: AddressSet, operators: set[str]) -> int:
    old = listings_in(folder)
    shown = names_in(old)
    names = await inventory.queries.names_of_optouts(inventory.pool, names=list(shown))
    names += [name for name in shown if not operators.isdisjoint(_domains_of(name))]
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


def _domains_of(name: str) -> Iterator[str]:
    labels = name.lower().split(".")
    return (".".join(labels[first:]) for first in range(len(labels)))
