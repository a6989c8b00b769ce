"""Keeps batches on disk while the database is away, and loads those that a finished process left there."""

import fcntl
import logging
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, Protocol
from uuid import UUID

from doqscan.files import sync_folder
from doqscan.inventory.connection import Inventory, explain
from doqscan.inventory.driver import DATABASE_ERRORS
from doqscan.inventory.writing.batch import Batch
from doqscan.inventory.writing.counts import save_counts

log = logging.getLogger(__name__)


class Spoolable(Protocol):
    def to_line(self) -> bytes: ...


class Spool:
    """One writer's file. It is locked, so that nobody else loads it while the writer lives."""

    def __init__(self, folder: Path, token: UUID, shard: int, attempt: int) -> None:
        self.path = folder / f"{token}.{shard}.{attempt}.jsonl"
        self._file: BinaryIO | None = None
        self._size = 0

    def append(self, batches: Iterable[Spoolable]) -> None:
        """Writes all of them or, as far as a later append can tell, none."""
        file = self._file = self._file or self._create()
        file.truncate(self._size)
        file.seek(self._size)
        data = memoryview(b"".join(batch.to_line() for batch in batches))
        while data:
            data = data[file.write(data) :]
        os.fsync(file.fileno())
        self._size = file.tell()

    def discard(self) -> None:
        if self._file:
            self.path.unlink(missing_ok=True)
        self.close()

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._size = None, 0

    def _create(self) -> BinaryIO:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = self.path.with_suffix(".new")
        file = draft.open("wb", buffering=0)
        fcntl.flock(file, fcntl.LOCK_EX)
        draft.rename(self.path)
        sync_folder(self.path.parent)
        return file


def token_of(path: Path) -> UUID:
    return UUID(path.name.partition(".")[0])


def whole_lines(file: BinaryIO) -> Iterator[bytes]:
    # A line without an end was cut by a crash. Its checkpoint went with it, so a resume repeats it.
    return (line for line in file if line.endswith(b"\n"))


async def load_spooled(inventory: Inventory) -> None:
    """Stores the scan results that belong to this inventory."""
    await load_left_behind(inventory, inventory.spool_dir, _load)


async def load_left_behind(
    inventory: Inventory, folder: Path, load: Callable[[Inventory, Path, BinaryIO], Awaitable[None]]
) -> None:
    """Gives `load` each file whose writer has ended. A file that cannot be stored stays, with a warning."""
    for path in sorted(folder.glob("*.jsonl")):
        try:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                await load(inventory, path, file)
        except (BlockingIOError, FileNotFoundError):
            continue  # its writer is alive, or another command is loading it
        except (*DATABASE_ERRORS, ValueError, KeyError, TypeError) as error:
            log.warning("cannot load the results in %s: %s", path, explain(error, inventory.url))


async def _load(inventory: Inventory, path: Path, file: BinaryIO) -> None:
    async with inventory.pool.acquire() as connection:
        scan_id = await inventory.queries.scan_with_token(connection, token=token_of(path))
        if scan_id is None:
            return
        for line in whole_lines(file):
            await Batch.from_line(line).store(connection)
    path.unlink()
    log.info("stored the results of scan %d that were waiting on disk", scan_id)
    await save_counts(inventory)
