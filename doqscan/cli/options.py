"""Options that several commands share."""

import asyncio
import functools
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from blocklists.origin import parse_sources
from doqscan.cli.base import configured, configured_path, location
from doqscan.cli.column import column_option
from doqscan.cli.config import as_default, settable
from doqscan.cli.flags import Decorator, Option, bundle
from doqscan.files import replacing
from doqscan.formats.tables import FORMATS, TableWriter
from doqscan.inventory.weeks import parse_day

if TYPE_CHECKING:
    from doqscan.exclusions.settings import GateSettings

FILE = click.Path(dir_okay=False, allow_dash=True, readable=False)  # the reader reports what is wrong

DATE = click.types.FuncParamType(parse_day)
DATE.name = "date"


def _seconds(text: str | float) -> float:
    units = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
    if not (found := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd]?)", str(text).strip(), re.ASCII)):
        raise ValueError(f"{text!r} is not a duration such as 90s, 30m, 2h or 6d")
    return float(found[1]) * units[found[2]]


DURATION = click.types.FuncParamType(_seconds)  # gives seconds
DURATION.name = "duration"


def _ports(text: str) -> tuple[int, ...]:
    ports: dict[int, None] = {}
    for part in _words(str(text)) or [""]:
        found = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", part, re.ASCII)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]) <= 65535:
            raise ValueError(f"{part!r} is not a port from 1 to 65535, or a range of them")
        ports |= dict.fromkeys(range(int(found[1]), int(found[2] or found[1]) + 1))
    return tuple(ports)


PORTS = click.types.FuncParamType(_ports)  # gives each once, in the order given
PORTS.name = "ports"


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


WORDS = click.types.FuncParamType(_words)
WORDS.name = "list"


def _with_standing_blocklists(ctx: click.Context, _: click.Parameter, given: Sequence[str]) -> list[str]:
    """Exclusions add up: a -b flag must not lift those of the environment or the configuration."""
    standing = os.environ.get("DOQSCAN_BLOCKLIST", "").split(os.pathsep)
    if "blocklist" in configured(ctx):
        folder = Path(ctx.meta["doqscan.config"]).absolute().parent
        standing += as_default(settable(ctx.command)["blocklist"], configured(ctx)["blocklist"], folder)
    # The separator in the variable is also the colon of a URL.
    paths = re.sub(
        r"(?m)^(https?)\n(//[^/\n]*)(?:\n(\d+(?:/.*)?)$)?", _rejoined, "\n".join([*given, *standing])
    )
    return list(dict.fromkeys(filter(None, paths.split("\n"))))


def _rejoined(url: re.Match[str]) -> str:
    return ":".join(filter(None, url.groups()))


def _contact(ctx: click.Context, _: click.Parameter, url: str | None) -> str | None:
    # It goes into probes and an HTTP header as it is.
    if url is not None and not re.fullmatch(r"(https?://[\w\[][!-~]*|mailto:[!-~]+@[!-~]+)", url, re.ASCII):
        raise click.BadParameter(f"{url!r} is not a URL such as https://scan.example.org/ or mailto:...")
    if url is not None and len(url) > 200:
        raise click.BadParameter("the URL must fit in a probe: at most 200 characters")
    return url


def _source_ips(ctx: click.Context, _: click.Parameter, given: Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, parse_sources(given).values()))


def _gate_settings(
    blocklist: Sequence[str],
    allowlist: Sequence[str],
    allow_reserved: bool,
    contact: str | None,
    column: str | None,
    source_ip: Sequence[str],
) -> "GateSettings":
    # It brings in numpy, which commands that only read should not wait for.
    from doqscan.exclusions.settings import GateSettings

    return GateSettings(
        allow_reserved=allow_reserved,
        blocklists=blocklist,
        allowlists=allowlist,
        contact=contact,
        column=column,
        source_ip=source_ip,
    )


_excluding = functools.partial(click.option, cls=Option, heading="Exclusions")
contact_option = _excluding(
    "--contact",
    metavar="URL",
    callback=_contact,
    help="Who is scanning, and how to opt out. Needed for more than 256 public addresses.",
)
blocklist_option = _excluding(
    "-b",
    "--blocklist",
    type=FILE,
    multiple=True,
    callback=_with_standing_blocklists,
    help="Send nothing to the addresses in this file or HTTPS URL. Repeatable; wins over -w.",
)
allow_reserved_option = _excluding(
    "--allow-reserved", is_flag=True, help="Allow private and loopback ranges. Opt-outs stay."
)
source_option = click.option(
    "-S",
    "--source-ip",
    cls=Option,
    heading="Sending",
    metavar="ADDRESS",
    multiple=True,
    callback=_source_ips,
    help="Send everything from this address. Once for IPv4, and once for IPv6.",
)

gate_options = bundle(
    "gate_settings",
    _gate_settings,
    source_option,
    blocklist_option,
    _excluding(
        "-w", "--allowlist", type=FILE, multiple=True, help="Send only to addresses in this file. Repeatable."
    ),
    allow_reserved_option,
    contact_option,
    column_option("-i and -w", cls=Option, heading="Exclusions"),
)


def _published(ctx: click.Context, _: click.Parameter, given: Path | None) -> Path:
    return given or configured_path("weekly", "publish") or location().home / "published"


publish_option = click.option(
    "--publish",
    type=click.Path(file_okay=False, path_type=Path),
    callback=_published,
    help="The folder of the published weeks.  [default: `published` in DOQSCAN_HOME]",
)


@dataclass(frozen=True)
class Output:
    format: str
    path: str | None  # None: standard output

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        if self.path is None or self.path == "-":
            yield sys.stdout
            return
        interruption = None
        with replacing(self.path) as stream:
            try:
                yield stream
            except (KeyboardInterrupt, asyncio.CancelledError) as error:
                interruption = error  # what was found so far is kept
        if interruption:
            raise interruption

    @contextmanager
    def table(self, columns: Sequence[str]) -> Iterator[TableWriter]:
        with self.open() as stream, TableWriter(stream, self.format, columns) as table:
            yield table

    def write(self, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
        with self.table(columns) as table:
            for row in rows:
                table.write(row)


def output_options(*extra_formats: str) -> Decorator:
    formats = (*FORMATS, *extra_formats)

    def build(format: str | None, output: str | None) -> Output:
        path = None if output == "-" else output
        suffix = Path(path or "").suffix.lstrip(".").lower()
        default = "table" if path is None and sys.stdout.isatty() else "csv"
        return Output(format or (suffix if suffix in ("json", "jsonl") else default), path)

    option = functools.partial(click.option, cls=Option, heading="Output")
    return bundle(
        "output",
        build,
        option("--format", type=click.Choice(formats), help="[default: table on a terminal, else csv]"),
        option("-o", "--output", type=FILE, help="Write to this file instead of standard output."),
    )
