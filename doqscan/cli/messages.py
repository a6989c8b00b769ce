"""Shows log messages on standard error, as text or as JSON, with no password and no escape code."""

import json
import logging
import sys
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

from tqdm import tqdm

from blocklists.errors import DoqscanError
from doqscan.formats.tables import json_value, printable
from doqscan.location import redact

_OURS = ("blocklists", "scanner", "verifier", "doqscan")


class _Messages(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        message = redact(self.format(record))
        level = record.levelname.lower()
        if self._as_json:
            time = datetime.fromtimestamp(record.created, UTC)
            entry = {"time": time, "level": level, "logger": record.name, "message": message}
            line = json.dumps(json_value(entry | getattr(record, "fields", {})))
        else:
            prefix = f"{level}: " if record.levelno >= logging.WARNING else ""
            line = prefix + "\n".join(map(printable, message.split("\n")))
        try:
            tqdm.write(line, file=sys.stderr)
        except OSError:
            return  # a closed terminal must not stop a scan


def show_messages(format: str) -> None:
    """A call's `extra={"fields": {...}}` becomes keys of its JSON line."""
    logging.basicConfig(handlers=[_Messages(format == "json")], format="%(message)s", force=True)
    for package in _OURS:
        logging.getLogger(package).setLevel(logging.INFO)
    # aioquic warns about each peer that it dislikes, which is what our records are for.
    logging.getLogger("quic").setLevel(logging.CRITICAL)


def warn_of_refusals(checks: Iterable[Callable[[], object]]) -> None:
    """For a dry run: says once what each of the checks raises."""
    refusals: dict[str, None] = {}
    for check in checks:
        try:
            check()
        except DoqscanError as error:
            refusals[str(error)] = None
    for refusal in refusals:
        logging.getLogger(__name__).warning("a real run would be refused: %s", refusal)


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
