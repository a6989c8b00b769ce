"""Writes a week's lists and report into a dated folder, and points `latest` at it."""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from doqscan.files import replacing, sync_folder
from doqscan.formats.published import CHANGES, LISTS, REPORT, SUMMARY, TRENDS
from doqscan.formats.tables import json_value, write_csv
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.changes import CHANGE_COLUMNS, read_changes
from doqscan.inventory.reading.export import NamedList
from doqscan.inventory.reading.selection import Filters, Selection
from doqscan.inventory.reading.shortlist import LookUp
from doqscan.inventory.reading.trends import read_trend
from doqscan.jobs.weekly.lists import standard_lists, warn_if_shrunk, write_list, write_names
from doqscan.site.folder import Keeper, published_weeks
from doqscan.site.pages import write_site


async def publish_week(
    inventory: Inventory,
    week: date,
    root: Path,
    summary: Mapping[str, Any],
    lists: Sequence[NamedList] = (),
    keeper: Keeper | None = None,
    look_up: LookUp | None = None,
) -> Path:
    """A new folder appears whole. In one that exists, each file is replaced on its own."""
    from doqscan.report.page import write_report  # matplotlib, which is not needed before a week's end

    folder, draft = root / week.isoformat(), root / f".{week}.draft"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    resolvers = await Selection.of(inventory, Filters(week))
    written = [
        await write_list(inventory, resolvers, each, draft, look_up) for each in lists or standard_lists()
    ]
    write_names(resolvers, draft)
    for name, by in TRENDS.items():
        write_csv(draft / name, *await read_trend(inventory, by))
    write_csv(draft / CHANGES, CHANGE_COLUMNS, await read_changes(inventory, week))
    await write_report(inventory, draft / REPORT)
    _write_json(
        draft / LISTS, {"time": datetime.now(UTC), "keeper": vars(keeper or Keeper()), "lists": written}
    )
    _write_json(draft / SUMMARY, summary)

    earlier = [each for each in published_weeks(root) if each.name < folder.name]
    before = {each["file"]: each for last in earlier[-1:] for each in last.lists}
    for each in written:
        if not each["file"].startswith("resolvers."):  # a fall in these makes the week suspect
            warn_if_shrunk(each, before.get(each["file"]))

    if folder.exists():
        for file in list(draft.iterdir()):
            file.replace(folder / file.name)
        draft.rmdir()
    else:
        draft.rename(folder)
    sync_folder(root)
    return folder


def _write_json(path: Path, value: Mapping[str, Any]) -> None:
    with replacing(path) as stream:
        stream.write(json.dumps(json_value(value), indent=2) + "\n")


def make_latest(folder: Path) -> None:
    """Shows a week that is not suspect to visitors."""
    point_latest_at(folder)
    write_site(folder.parent)


def point_latest_at(folder: Path) -> None:
    """Never moves it back to an earlier week."""
    latest, draft = folder.with_name("latest"), folder.with_name(".latest.draft")
    if latest.is_symlink() and latest.exists() and os.readlink(latest) > folder.name:
        return
    draft.unlink(missing_ok=True)
    draft.symlink_to(folder.name)
    draft.replace(latest)
    sync_folder(folder.parent)
