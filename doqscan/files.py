"""Replaces files so that a reader, or a power cut, finds the old content or the new and never a mix."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from blocklists.errors import DoqscanError, InputError


@contextmanager
def replacing(path: str | os.PathLike[str], binary: bool = False) -> Iterator[IO[Any]]:
    """A stream whose content takes the file's place if the block ends without an exception."""
    special = os.path.exists(path) and not os.path.isfile(path)  # /dev/null or a pipe must stay what it is
    target = Path(path if special else os.path.realpath(path))
    draft = target if special else target.with_name(f".{target.name[:200]}.{secrets.token_hex(4)}.tmp")
    try:
        stream: IO[Any] = draft.open("wb") if binary else draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    if special:
        with stream:
            yield stream
        return
    try:
        with suppress(FileNotFoundError):
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        yield stream
        try:
            stream.flush()
            os.fsync(stream.fileno())
            draft.replace(target)
            sync_folder(target.parent)
        except OSError as error:
            raise DoqscanError(f"{path}: cannot write it: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
        with suppress(OSError):
            stream.close()


def sync_folder(folder: Path) -> None:
    """Makes the renames in a folder survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
