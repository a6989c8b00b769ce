"""Writes one table of the data set as CSV and as Parquet, a page of rows at a time."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from doqscan.formats.tables import TableWriter, json_value

# Table Schema's name for each of Postgres's types. All others are strings.
_TYPES = {
    **dict.fromkeys(("int2", "int4", "int8"), "integer"),
    **dict.fromkeys(("float4", "float8", "numeric"), "number"),
    "bool": "boolean",
    "date": "date",
    "timestamptz": "datetime",
}


class Column(NamedTuple):
    name: str
    postgres_type: str

    @property
    def type(self) -> str:
        return _TYPES.get(self.postgres_type, "string")

    def plain(self, value: Any) -> Any:
        """Lists and objects become JSON, in which an empty list differs from an unknown one."""
        if value is None or self.type not in ("string", "number"):
            return value
        if isinstance(value, list | dict):
            return json.dumps(json_value(value))
        return float(value) if self.type == "number" else str(value)


class TableFiles:
    def __init__(self, stack: ExitStack, stem: Path, columns: Sequence[Column], parquet: bool) -> None:
        self.columns = columns
        self.paths = [stem.with_suffix(".csv")] + [stem.with_suffix(".parquet")] * parquet
        stream = stack.enter_context(self.paths[0].open("w", encoding="utf-8", newline=""))
        self._csv = stack.enter_context(TableWriter(stream, "csv", [column.name for column in columns]))
        self._parquet = stack.enter_context(_parquet_writer(self.paths[1], columns)) if parquet else None

    @property
    def count(self) -> int:
        return self._csv.count

    def write(self, rows: Sequence[Mapping[str, Any]]) -> None:
        page = [{column.name: column.plain(row[column.name]) for column in self.columns} for row in rows]
        for row in page:
            self._csv.write(row)
        if self._parquet and page:
            import pyarrow

            self._parquet.write_table(pyarrow.Table.from_pylist(page, self._parquet.schema))


@contextmanager
def _parquet_writer(path: Path, columns: Sequence[Column]) -> Iterator[Any]:
    import pyarrow.parquet

    types = {
        "integer": pyarrow.int64(),
        "number": pyarrow.float64(),
        "boolean": pyarrow.bool_(),
        "date": pyarrow.date32(),
        "datetime": pyarrow.timestamp("us", "UTC"),
        "string": pyarrow.string(),
    }
    schema = pyarrow.schema([(column.name, types[column.type]) for column in columns])
    # The writer holds the statistics of every page to the end, and those of whole records are large.
    indexed = [column.name for column in columns if column.type != "string"]
    with pyarrow.parquet.ParquetWriter(path, schema, compression="zstd", write_statistics=indexed) as writer:
        yield writer


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
