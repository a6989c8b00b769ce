"""Writes a week's exports and report into a dated folder, and points `latest` at it."""

import json
import os
import shutil
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from doqscan.files import replacing, sync_folder
from doqscan.formats.published import EXPORTS, REPORT
from doqscan.formats.tables import TableWriter, json_value
from doqscan.inventory.connection import Inventory
from doqscan.inventory.reading.export import Filters, export_resolvers
from doqscan.inventory.reading.trends import read_trend

TRENDS = {"adoption.csv": None, "churn.csv": "churn"}


async def publish_week(inventory: Inventory, week: date, root: Path, summary: Mapping[str, Any]) -> Path:
    """A new folder appears whole. In one that exists, each file is replaced on its own."""
    from doqscan.report.page import write_report  # matplotlib, which is not needed before a week's end

    folder, draft = root / week.isoformat(), root / f".{week}.draft"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    for name, format in EXPORTS.items():
        with replacing(draft / name) as stream:
            await export_resolvers(inventory, stream, format, Filters(week))
    for name, by in TRENDS.items():
        columns, rows = await read_trend(inventory, by)
        with replacing(draft / name) as stream, TableWriter(stream, "csv", columns) as table:
            for row in rows:
                table.write(row)
    await write_report(inventory, draft / REPORT)
    with replacing(draft / "summary.json") as stream:
        stream.write(json.dumps(json_value(summary), indent=2) + "\n")

    if folder.exists():
        for file in list(draft.iterdir()):
            file.replace(folder / file.name)
        draft.rmdir()
    else:
        draft.rename(folder)
    sync_folder(root)
    return folder


def point_latest_at(folder: Path) -> None:
    """Never moves it back to an earlier week."""
    latest, draft = folder.with_name("latest"), folder.with_name(".latest.draft")
    if latest.is_symlink() and latest.exists() and os.readlink(latest) > folder.name:
        return
    draft.unlink(missing_ok=True)
    draft.symlink_to(folder.name)
    draft.replace(latest)
    sync_folder(folder.parent)
