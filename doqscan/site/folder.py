"""Reads the published weeks back. Opt-outs have left those files, so they never reach the site."""

import csv
import json
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blocklists.errors import InputError
from doqscan.formats.published import CHANGES, LISTS, SUMMARY, read_lines, weeks_in

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Keeper:
    """Who publishes the lists, and where to opt out."""

    operator: str | None = None
    optout_email: str | None = None
    contact: str | None = None


@dataclass(frozen=True)
class Week:
    """One that an earlier version published has no lists.json and no changes."""

    folder: Path
    summary: dict[str, Any]
    time: str
    keeper: Keeper
    lists: list[dict[str, Any]]

    @property
    def name(self) -> str:
        return self.folder.name

    def text(self, file: str) -> str:
        path = self.folder / file
        return path.read_bytes().decode() if path.exists() else ""

    def rows(self, file: str) -> list[dict[str, Any]]:
        return [row for _, row in read_lines(file, self.text(file), json.loads) if row]

    def changes(self) -> Iterator[dict[str, str]]:
        return csv.DictReader(self.text(CHANGES).splitlines())


def published_weeks(root: Path) -> list[Week]:
    """From the first to `latest`, less the suspect ones."""
    latest = os.readlink(root / "latest") if (root / "latest").is_symlink() else ""
    weeks = []
    for folder in (each for each in weeks_in(root) if each.name <= latest):
        try:
            summary, about = _object_in(folder / SUMMARY), _object_in(folder / LISTS)
        except InputError as error:
            log.warning("%s, so the site leaves that week out", error)
            continue
        if summary and not summary.get("suspect"):
            time, keeper = about.get("time", f"{folder.name}T00:00:00Z"), Keeper(**about.get("keeper", {}))
            weeks.append(Week(folder, summary, time, keeper, about.get("lists", [])))
    return weeks


def _object_in(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes())) if path.exists() else {}
    except (ValueError, TypeError):
        raise InputError(f"{path}: this is not what doqscan published") from None
