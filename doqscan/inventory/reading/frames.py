"""The inventory as pandas frames, from calls that work alike in a script and in a notebook."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from functools import wraps
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, cast

from blocklists.addresses import Address
from blocklists.errors import DoqscanError
from doqscan.formats.tables import json_value
from doqscan.inventory.reading.reader import InventoryReader, Rows, open_inventory

if TYPE_CHECKING:
    import pandas

_Arguments = ParamSpec("_Arguments")
_Rows = Sequence[Mapping[str, Any]]
# These keep an unknown value apart from false and zero, and do not turn a count into a float for it.
_DTYPES: dict[type, Any] = {
    bool: "boolean",
    int: "Int64",
    float: "float64",
    Decimal: "float64",
    str: "string",
}


def _framed(
    method: Callable[Concatenate[InventoryReader, _Arguments], Awaitable[_Rows]],
) -> "Callable[Concatenate[InventoryFrames, _Arguments], pandas.DataFrame]":
    def call(
        self: "InventoryFrames", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> "pandas.DataFrame":
        async def read() -> _Rows:
            async with open_inventory(self._db) as reader:
                return await method(reader, *args, **kwargs)

        # A notebook's own thread already runs an event loop.
        with ThreadPoolExecutor(1) as thread:
            return _frame(thread.submit(lambda: asyncio.run(read())).result())

    return wraps(method, assigned=("__name__", "__doc__"))(call)


class InventoryFrames:
    """Has the methods of `open_inventory`'s reader. Each needs no `await`, and returns a pandas DataFrame."""

    def __init__(self, db: str | None = None) -> None:
        if not find_spec("pandas"):
            raise DoqscanError("frames need pandas, which is in the extra `data` (pip install '.[data]')")
        self._db = db

    resolvers = _framed(InventoryReader.resolvers)
    targets = _framed(InventoryReader.targets)
    trends = _framed(InventoryReader.trends)
    changes = _framed(InventoryReader.changes)
    history = _framed(InventoryReader.history)
    sql = _framed(InventoryReader.sql)


def _frame(rows: _Rows) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame({name: _column([row[name] for row in rows]) for name in cast(Rows, rows).columns})


def _column(values: list[Any]) -> Any:
    import pandas

    known = [value for value in values if value is not None]
    kinds = set(map(type, known))
    if known and all(isinstance(value, Address) for value in known):
        # Text, which any file format takes, in the order of the numbers and with IPv4 first.
        in_order = sorted(set(known), key=lambda ip: (ip.version, ip))
        return pandas.Categorical(json_value(values), categories=json_value(in_order), ordered=True)
    if kinds in ({date}, {datetime}):
        return pandas.to_datetime(values)
    if len(kinds) == 1 and (dtype := _DTYPES.get(*kinds)):
        return pandas.Series(values, dtype=dtype)
    return pandas.Series(json_value(values), dtype=object)
