"""Turns a file into lines, however it was compressed and encoded."""

import codecs
import gzip
import io
import lzma
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

from blocklists.errors import InputError

FileName = str | os.PathLike[str]
Line = tuple[int, str]  # its number, and its text

MAX_LINE = 1 << 20
_BLOCK = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CAPTURE = "a packet capture; list its senders with `tshark -r FILE -T fields -e ip.src -e udp.srcport`"
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; use gzip or xz",
    **{b"BZh%d1AY" % level: "compressed with bzip2; use gzip or xz" for level in range(1, 10)},
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"%PDF-": "a PDF; copy its text into a text file",
    b"{\\rtf": "a rich text file; save it as plain text",
    b"SQLite format 3": "an SQLite database; export the table with `sqlite3 -csv -header FILE QUERY`",
    b"PAR1": "a Parquet file; export it as CSV",
    b"masscan/1.": "masscan's binary format; convert it with `masscan --readscan FILE -oL FILE.txt`",
    **dict.fromkeys(
        (
            b"\xd4\xc3\xb2\xa1",
            b"\xa1\xb2\xc3\xd4",
            b"\x4d\x3c\xb2\xa1",
            b"\xa1\xb2\x3c\x4d",
        ),
        _CAPTURE,
    ),
}


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    # Outside comments only the no-break space and the dashes matter, and Windows code pages agree on those.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("doqscan-legacy", _as_legacy)


def display_name(path: FileName) -> str:
    return "standard input" if os.fspath(path) == "-" else os.fspath(path)


def is_piped(path: FileName) -> bool:
    """Whether it can be read only once, or has a name that means something else in another process."""
    name = os.fspath(path)
    return name == "-" or name.startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/")) or Path(name).is_fifo()


def read_lines(path: FileName) -> Iterator[Line]:
    """Each line with its number, as soon as it arrives. `-` is standard input."""
    return split_lines(display_name(path), read_blocks(path))


def split_lines(name: str, blocks: Iterable[str]) -> Iterator[Line]:
    number, rest = 0, ""
    for block in blocks:
        lines = (rest + block).split("\n")
        if len(lines[0]) > MAX_LINE:
            raise InputError(f"{name}:{number + 1}: the line is longer than the limit of 1 MiB")
        rest = lines.pop()
        yield from enumerate(lines, number + 1)
        number += len(lines)
    if rest:
        yield number + 1, rest


def read_blocks(path: FileName) -> Iterator[str]:
    """The text in pieces, with "\\n" for every kind of line end, and without byte-order marks."""
    name = display_name(path)
    try:
        with ExitStack() as stack:
            raw = sys.stdin.buffer if os.fspath(path) == "-" else stack.enter_context(open(path, "rb"))
            assert isinstance(raw, io.BufferedIOBase)
            yield from _decoded(_decompressed(raw), name)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        raise InputError(f"{name}: the compressed data is damaged or cut short") from None
    except UnicodeError:
        raise InputError(f"{name}: the text is damaged or cut short; save it as UTF-8") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror}") from None


def _decompressed(raw: io.BufferedIOBase) -> Iterator[bytes]:
    head = raw.peek(6) if isinstance(raw, io.BufferedReader) else b""
    if head.startswith(b"\x1f\x8b"):
        raw = gzip.GzipFile(fileobj=raw)
    elif head.startswith(b"\xfd7zXZ\x00"):
        raw = lzma.LZMAFile(raw)  # type: ignore[arg-type]  # noqa: SIM115
    return iter(lambda: raw.read1(_BLOCK), b"")


def _decoded(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    head = next(blocks, b"")
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(f"{name}: this is {what}")
    if head[:4] == b"\n\r\r\n" and head[8:12] in (b"\x4d\x3c\x2b\x1a", b"\x1a\x2b\x3c\x4d"):
        raise InputError(f"{name}: this is {_CAPTURE}")
    if head[257:262] == b"ustar" and head[99] == 0:
        raise InputError(f"{name}: this is a tar archive; unpack it")
    encoding = _encoding(head)
    decoder = codecs.getincrementaldecoder(encoding)("doqscan-legacy" if encoding == "utf-8" else "strict")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    for block in chain([head], blocks, [b""]):
        # Files that were joined with `cat` have a mark in the middle.
        yield newlines.decode(block, final=not block).replace("\ufeff", "")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head[:2].count(0) == 1:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"
