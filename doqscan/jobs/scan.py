"""Writes a scan's responders as rows, in step with its checkpoint."""

import fcntl
import io
import os
import stat
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import ExitStack, aclosing
from pathlib import Path
from typing import IO, Self

from blocklists.errors import InputError
from doqscan.files import sync_folder
from doqscan.formats.tables import TableWriter
from doqscan.jobs.checkpoint import Checkpoint, Written
from scanner.position import is_at_end
from scanner.scan import Scan
from scanner.updates import Update

COLUMNS = ("ip", "port", "probe", "reply", "versions")

_SAVE_EVERY = 0.5  # seconds, when there are no rows to account for


async def follow(scan: Scan, *watchers: Callable[[Update], None]) -> None:
    """Runs the scan, and gives each update to each watcher."""
    async with aclosing(scan.updates()) as updates:
        async for update in updates:
            for watch in watchers:
                watch(update)


def write_rows(table: TableWriter, update: Update) -> None:
    for responder in update.responders:
        table.write({column: getattr(responder, column) for column in COLUMNS})
    if update.responders:
        table.flush()


class CheckpointedRows:
    """Each row reaches the output once, however the scan ends.

    A file gets its rows before the checkpoint gets the file's new length, and a resume cuts the file back to
    that length. A stream cannot be cut, so there the checkpoint is made ready first and only renamed after.
    A kill between the write and the rename repeats that one batch.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._stack = ExitStack()
        self._text = io.StringIO()
        self._last: Update | None = None
        self._saved_at = 0.0
        self._saving = False

    def __enter__(self) -> Self:
        written = self._checkpoint.written
        path = written.path
        self._is_file = path is not None and (os.path.isfile(path) or not os.path.exists(path))
        self._output = sys.stdout.buffer if path is None else self._stack.enter_context(_open(path))
        if self._is_file:
            _cut_back(self._output, written)
        elif not (written.length and _is_appended_to(self._output)) or written.format in ("json", "latex"):
            written.rows = written.length = written.crc = 0
        self._table = TableWriter(self._text, written.format, COLUMNS, header=not written.length)
        self._table.count = written.rows
        self._save()
        return self

    def add(self, update: Update) -> None:
        write_rows(self._table, update)
        self._last = update
        if update.responders or time.monotonic() >= self._saved_at + _SAVE_EVERY:
            self._save()

    def __exit__(self, *_: object) -> None:
        with self._stack:
            if self._saving:
                return  # it failed, and what is on disk still fits together
            self._save()
            self._table.close()
            self._write(self._take_text())  # not counted, so that a resume cuts a closing bracket off again
            if self._last and is_at_end(self._last.position):
                self._checkpoint.finished = True
                self._save()

    def _save(self) -> None:
        checkpoint, data = self._checkpoint, self._take_text()
        written = checkpoint.written
        written.rows, written.length = self._table.count, written.length + len(data)
        written.crc = zlib.crc32(data, written.crc)
        if self._last:
            checkpoint.position = self._last.position
        self._saving = True
        with checkpoint.saving():
            self._write(data)
        self._saving, self._saved_at = False, time.monotonic()

    def _take_text(self) -> bytes:
        data = self._text.getvalue().encode()
        self._text.seek(0)
        self._text.truncate()
        return data

    def _write(self, data: bytes) -> None:
        if data:
            self._output.write(data)
            self._output.flush()
            if self._is_file:
                os.fsync(self._output.fileno())


def _open(path: str) -> IO[bytes]:
    try:
        return open(path, "a+b" if os.path.isfile(path) else "ab")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _cut_back(file: IO[bytes], written: Written) -> None:
    assert written.path
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{written.path}: another scan is writing to it") from None
    crc, whole = 0, os.fstat(file.fileno()).st_size >= written.length
    for start in range(0, written.length if whole else 0, 1 << 20):
        crc = zlib.crc32(os.pread(file.fileno(), min(1 << 20, written.length - start), start), crc)
    if not whole or crc != written.crc:
        raise InputError(
            f"{written.path} no longer holds the {written.rows} rows that this scan wrote to it; "
            "put it back, or give -o with another name for the remaining rows"
        )
    file.truncate(written.length)
    sync_folder(Path(written.path).parent)


def _is_appended_to(stream: IO[bytes]) -> bool:
    status = os.fstat(stream.fileno())
    return stat.S_ISREG(status.st_mode) and status.st_size > 0
