"""Makes text from a host safe to store, to print and to send back."""

import re

_LABEL = r"[A-Za-z0-9_-]{1,63}"
_HOSTNAME = re.compile(rf"({_LABEL}\.)*(?![0-9]+$){_LABEL}")
_URL_PATH = re.compile(r"/[A-Za-z0-9._~!$&'()*+,;=:@/?%-]{0,1000}")


def clean(text: str | bytes, limit: int = 300) -> str:
    """Spells out control characters and bytes that are not UTF-8, as in `\\x1b`."""
    if isinstance(text, bytes):
        text = text[: 4 * limit].decode(errors="backslashreplace")
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])


def is_hostname(text: str) -> bool:
    return len(text) <= 253 and _HOSTNAME.fullmatch(text) is not None


def is_url_path(text: str) -> bool:
    return _URL_PATH.fullmatch(text) is not None
