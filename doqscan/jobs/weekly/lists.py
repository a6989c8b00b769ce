"""Writes a week's lists, ours and the user's own, and warns of one that has shrunk."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from doqscan.files import replacing
from doqscan.formats.published import EXPORTS, NAMES
from doqscan.formats.tables import TableWriter
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.export import CLIENT_FORMATS, Export, NamedList
from doqscan.inventory.reading.selection import Filters, Selection
from doqscan.inventory.reading.shortlist import LookUp, host_of
from doqscan.inventory.suspicion import LEAST_FALL

log = logging.getLogger(__name__)

_USABLE = "All that resolve and have a trusted certificate, less any that we caught lying."
_START = "the week's resolvers"


def standard_lists(check_names: bool = False) -> list[NamedList]:
    """A stamp holds its address, so only dnsproxy's lines depend on where a name leads."""

    def export(format: str) -> Export:
        filters = Filters(trusted=format in CLIENT_FORMATS)
        return Export(format, filters, check_names=check_names and format == "dnsproxy")

    return [
        NamedList(file, export(format), _USABLE if format in CLIENT_FORMATS else None)
        for file, format in EXPORTS.items()
    ]


async def write_list(
    inventory: Inventory, week: Selection, wanted: NamedList, folder: Path, look_up: LookUp | None
) -> dict[str, Any]:
    """Returns the list's entry in lists.json."""
    selection = await wanted.export.narrowed(inventory, week, look_up, wanted.file)
    with replacing(folder / wanted.file) as stream:
        entries = wanted.export.write(selection.resolvers, stream)
    removed = selection.removed[len(week.removed) :]
    return {
        "file": wanted.file,
        "format": wanted.export.format,
        "description": wanted.description,
        "conditions": wanted.export.conditions(),
        "entries": entries,
        "addresses": week.addresses,
        "removed": dict(removed),
    }


def write_names(week: Selection, folder: Path) -> None:
    """`claimed` is for people, where a certificate has no name that a client could use."""
    with (
        replacing(folder / NAMES) as stream,
        TableWriter(stream, "jsonl", ("ip", "port", "name", "claimed")) as table,
    ):
        for row in week.resolvers:
            name = host_of(row)
            claimed = " ".join([each for each in row["client"]["names"] or () if "." in each][:4])[:200]
            table.write({**row, "name": name, "claimed": None if name else claimed or None})


def warn_if_shrunk(now: Mapping[str, Any], before: Mapping[str, Any] | None) -> None:
    """Takes a list's entries in this week's lists.json and the last's. Less than half is far shorter."""
    had, has = before["entries"] if before else 0, now["entries"]
    if has and (2 * has >= had or had - has < LEAST_FALL):
        return
    if has or had:
        assert before is not None
        losses = {name: lost - before["removed"].get(name, 0) for name, lost in now["removed"].items()}
        losses[_START] = before["addresses"] - now["addresses"]
        cause = max(losses, key=losses.__getitem__)
    else:
        cause = next(reversed(now["removed"]), _START)  # the one that took the last
    if cause == _START:
        why = f"the week has only {now['addresses']:,} resolver addresses"
    else:
        lost, earlier = now["removed"][cause], before["removed"].get(cause, 0) if before else None
        why = f"{cause} removed {lost:,} of {now['addresses']:,} addresses"
        why += "" if earlier is None else f", and {earlier:,} last time"
    state = f"has {has:,} entries, and had {had:,}" if has else "is empty"
    log.warning("%s %s: %s", now["file"], state, why)
