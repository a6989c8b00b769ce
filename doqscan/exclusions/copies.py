"""Tells which URL a local copy of a blocklist came from."""

from pathlib import Path

from blocklists.text import FileName


def copied_url(name: FileName, folder: Path) -> str | None:
    source = Path(name).with_suffix(".url") if Path(name).parent == folder else None
    return source.read_text() if source and source.exists() else None
