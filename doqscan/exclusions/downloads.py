"""Keeps the last good copy of each blocklist that is shared over HTTPS."""

import hashlib
import http.client
import logging
import shutil
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import IO, Any

from blocklists.errors import DoqscanError, InputError
from blocklists.listing import silent
from blocklists.lists import read_list
from doqscan.exclusions.copies import copied_url
from doqscan.files import replacing

log = logging.getLogger(__name__)

MAX_BYTES = 1 << 30
SILENCE_SECONDS = 20
MAX_SECONDS = 300


class _HttpsRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *args: Any, **kwargs: Any) -> urllib.request.Request | None:
        request = super().redirect_request(*args, **kwargs)
        return request if request and request.type == "https" else None


def refreshed(name: str, folder: Path) -> str:
    """The file to read for a blocklist: its own, or for a URL the copy in `folder`, downloaded anew.

    The copy's path stands for its URL too, so a resumed scan refreshes it.
    """
    url = copied_url(name, folder) or name
    if "://" not in url:
        return name
    if not url.startswith("https://"):
        raise InputError(f"{url}: a shared blocklist must be a file or an https:// URL")
    copy = folder / f"{hashlib.sha256(url.encode()).hexdigest()[:16]}.list"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        _replace(copy, url)
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", None) or error
        if not copy.exists():
            raise DoqscanError(
                f"{url}: {cause}; with no earlier copy of this blocklist, nothing is sent"
            ) from None
        kept = time.strftime("%Y-%m-%dT%H:%MZ", time.gmtime(copy.stat().st_mtime))
        log.warning("%s: %s; using the copy of %s", url, cause, kept)
    return str(copy)


def _replace(copy: Path, url: str) -> None:
    with tempfile.NamedTemporaryFile(dir=copy.parent, suffix=".part") as draft:
        _download(url, draft)
        draft.flush()
        try:
            addresses = read_list(draft.name, excluding=True, say=silent)  # the gate reads it again
        except InputError as error:
            raise ValueError(str(error).replace(draft.name, "the download")) from None
        if not addresses:
            raise ValueError("the download is empty")
        draft.seek(0)
        with replacing(copy.with_suffix(".url")) as source, replacing(copy, binary=True) as stream:
            source.write(url)
            shutil.copyfileobj(draft, stream)


def _download(url: str, stream: IO[bytes]) -> None:
    deadline = time.monotonic() + MAX_SECONDS
    request = urllib.request.Request(url, headers={"User-Agent": "doqscan"})
    with urllib.request.build_opener(_HttpsRedirects).open(request, timeout=SILENCE_SECONDS) as response:
        while block := response.read1(1 << 16):
            stream.write(block)
            if stream.tell() > MAX_BYTES or time.monotonic() > deadline:
                raise ValueError(f"the download is past the limit of 1 GiB or {MAX_SECONDS} s")
        if response.length:
            raise ValueError("the download was cut short")
