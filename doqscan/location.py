"""Says where the inventory is, without opening it."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from platformdirs import user_data_path

_IN_URL = re.compile(r"(://[^:/\s]*:)(?:\S*|(?!\d+\b)[^@\n]*)@")
_AS_SETTING = re.compile(r"(password\s*=\s*)('[^']*'|[^\s&]+)", re.IGNORECASE)


def redact(text: str) -> str:
    """The text without the passwords of any URLs and connection strings in it."""
    return _AS_SETTING.sub(r"\1***", _IN_URL.sub(r"\1***@", text))


@dataclass(frozen=True, repr=False)
class Location:
    url: str | None  # None: the embedded server
    home: Path

    @classmethod
    def from_environment(cls) -> "Location":
        home = os.environ.get("DOQSCAN_HOME") or user_data_path("doqscan")
        return cls(os.environ.get("DOQSCAN_DB") or None, Path(home).expanduser().absolute())

    @property
    def embedded_dir(self) -> Path:
        return self.home / "postgres"

    def exists(self) -> bool:
        if self.url is not None:
            return True
        try:
            (self.embedded_dir / "PG_VERSION").stat()
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError:
            pass  # an inventory that we may not look at can still hold opt-outs
        return True

    def __repr__(self) -> str:
        return f"Location({self.url and redact(self.url)!r}, {self.home!r})"
