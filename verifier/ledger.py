"""Remembers what has been done, on disk, so that memory does not grow with the input."""

import pickle
import sqlite3
import zlib
from typing import Any, Generic, TypeVar

from blocklists.errors import DoqscanError

T = TypeVar("T")


class Ledger(Generic[T]):
    """A mapping in a temporary file, which is made once the entries outgrow 2 MB and has no name."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("", check_same_thread=False)
        self._execute("PRAGMA journal_mode = OFF")
        self._execute("CREATE TABLE entries (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")

    def add(self, key: bytes, value: T | None = None) -> bool:
        """False if the key was there already."""
        packed = None if value is None else zlib.compress(pickle.dumps(value), 1)
        return self._execute("INSERT OR IGNORE INTO entries VALUES (?, ?)", key, packed).rowcount > 0

    def get(self, key: bytes) -> T | None:
        row = self._execute("SELECT value FROM entries WHERE key = ?", key).fetchone()
        value: T | None = pickle.loads(zlib.decompress(row[0])) if row and row[0] else None
        return value

    def pop(self, key: bytes) -> T | None:
        value = self.get(key)
        self._execute("DELETE FROM entries WHERE key = ?", key)
        return value

    def close(self) -> None:
        self._database.close()

    def _execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        try:
            return self._database.execute(statement, values)
        except sqlite3.Error as error:
            raise DoqscanError(f"cannot use a temporary file ({error}); point TMPDIR to free space") from None
