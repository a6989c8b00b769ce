"""Writes the tables of the data set from one state of the inventory, and their Frictionless description."""

import json
import logging
import shutil
import tempfile
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, date, datetime
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from blocklists.errors import DoqscanError, InputError
from doqscan.dataset.files import Column, TableFiles, checksum
from doqscan.dataset.withholding import Withholding
from doqscan.files import sync_folder
from doqscan.formats.tables import json_value
from doqscan.inventory.connection import Inventory, named_queries
from doqscan.inventory.driver import Connection
from doqscan.inventory.reading.trends import TREND_VIEWS

log = logging.getLogger(__name__)

DESCRIPTOR = "datapackage.json"
_NAME = "doqscan-inventory"
_PAGE = 2000  # rows in memory
_MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}


async def write_dataset(inventory: Inventory, folder: Path) -> dict[str, int]:
    """Returns the number of rows of each table. After a failure the folder is as it was."""
    if not (parquet := find_spec("pyarrow") is not None):
        log.warning("writing CSV only: Parquet needs the extra `data` (pip install '.[data]')")
    queries, tables = inventory.queries, {}
    with _replacing_dataset(folder) as draft:
        async with (
            inventory.pool.acquire() as connection,
            connection.transaction(isolation="repeatable_read", readonly=True),
        ):
            weeks = [(row["week"],) async for row in queries.compared_weeks(connection)]
            plan: dict[str, tuple[str, Sequence[tuple[date, ...]]]] = {
                "resolvers": (queries.dataset_resolvers.sql, weeks),
                "records": (queries.dataset_records.sql, weeks),
                "scans": (queries.dataset_scans.sql, [()]),
                **{view: (f"TABLE {view}", [()]) for view in TREND_VIEWS.values()},
            }
            for name, (query, arguments) in plan.items():
                tables[name] = await _write_table(connection, query, arguments, draft / name, parquet)
        (draft / DESCRIPTOR).write_text(json.dumps(_descriptor(tables), indent=2) + "\n", encoding="utf-8")
    return {name: table.count for name, table in tables.items()}


async def _write_table(
    connection: Connection, query: str, arguments: Sequence[tuple[date, ...]], stem: Path, parquet: bool
) -> TableFiles:
    statement = await connection.prepare(query)
    columns = [Column(each.name, each.type.name) for each in statement.get_attributes()]
    needed = stem.name == "records" and await named_queries().has_optouts(connection)
    withholding = Withholding(connection)
    with ExitStack() as stack:
        files = TableFiles(stack, stem, columns, parquet)
        for each in arguments:
            cursor = await statement.cursor(*each)
            while page := [dict(row) for row in await cursor.fetch(_PAGE)]:
                if needed:
                    records = await withholding.applied_to([row["record"] for row in page])
                    page = [row | {"record": record} for row, record in zip(page, records, strict=True)]
                files.write(page)
    return files


def _descriptor(tables: Mapping[str, TableFiles]) -> dict[str, Any]:
    words = tomllib.loads(Path(__file__).with_name("descriptions.toml").read_text("utf-8"))
    resources = []
    for name, table in tables.items():
        own = words["tables"].get(name, {})
        meanings = words["columns"] | own.get("columns", {})
        fields = [
            {"name": each.name, "type": each.type, "description": meanings.get(each.name, "")}
            for each in table.columns
        ]
        csv, *parquet = table.paths
        details = {"encoding": "utf-8", "dialect": {"delimiter": ","}, "schema": {"fields": fields}}
        resources.append(_resource(name, "table", own.get("description", ""), csv) | details)
        # As a table, Frictionless would check no hash of it, and take a missing integer for a wrong one.
        resources += (
            _resource(f"{name}-parquet", "file", f"The rows and columns of {csv.name}.", path)
            for path in parquet
        )
    return {
        "name": _NAME,
        "title": "DNS over QUIC resolvers, week by week",
        "description": words["description"],
        "created": json_value(datetime.now(UTC).replace(microsecond=0)),
        "sources": [{"title": f"doqscan {version('doqscan')}"}],
        "resources": resources,
    }


def _resource(name: str, type: str, description: str, path: Path) -> dict[str, Any]:
    return {
        "name": name,
        "type": type,
        "description": description,
        "path": path.name,
        "format": path.suffix[1:],
        "mediatype": _MEDIA_TYPES[path.suffix[1:]],
        "bytes": path.stat().st_size,
        "hash": checksum(path),
    }


@contextmanager
def _replacing_dataset(folder: Path) -> Iterator[Path]:
    """An empty folder, whose files take the place of an earlier data set's. Other files there stay."""
    try:
        earlier = _earlier_files(folder)
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    try:
        yield draft
        # A file that is not written again could keep an address that has opted out since.
        for path in earlier:
            path.unlink()
        for path in sorted(draft.iterdir(), key=lambda path: path.name == DESCRIPTOR):
            path.replace(folder / path.name)
        sync_folder(folder)
    except OSError as error:
        raise DoqscanError(f"{folder}: cannot write there: {error.strerror or error}") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _earlier_files(folder: Path) -> list[Path]:
    for leftover in folder.glob(".draft-*/"):  # of a command that was killed
        shutil.rmtree(leftover)
    if not (present := list(folder.glob("*"))):
        return []
    try:
        described = json.loads((folder / DESCRIPTOR).read_bytes())
        if described["name"] == _NAME:
            listed = {resource["path"] for resource in described["resources"]}
            return [path for path in present if path.name in listed]
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        pass
    raise InputError(f"{folder} is not empty, and holds no earlier data set; name a new folder")
