"""The flags that choose resolvers, and the lists of `weekly`, whose keys they are."""

import difflib
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from blocklists.errors import InputError
from doqscan.cli.config import FlagOnly, as_default, key_of, read_table
from doqscan.cli.flags import Decorator, bundle, flags_of
from doqscan.cli.options import DATE, WORDS, Output
from doqscan.formats.published import OURS, SUFFIXES
from doqscan.inventory.reading.export import CLIENT_FORMATS, Export, NamedList
from doqscan.inventory.reading.options import STATUSES, read_filters
from doqscan.inventory.reading.selection import Filters
from verifier.record import PROTOCOLS

log = logging.getLogger(__name__)

POSITIVE = click.IntRange(1)
_MAIN_COLUMNS = ("ip", "port", "status", "alpn", "dox", "trusted", "honest", "country", "asn", "operator")
_filter, _flag = flags_of(Filters, "Filters"), flags_of(Export, "The list")


def _listed(flag: str, metavar: str, help: str, **more: Any) -> Decorator:
    """An option that takes values with commas between them, and may be repeated."""
    return _filter(flag, f"{metavar},...", help, multiple=True, **more)


def filter_options(status: dict[str, Any], dox: dict[str, Any]) -> Decorator:
    """Passes `filters`. The arguments hold the defaults, in which commands differ."""
    return bundle(
        "filters",
        read_filters,
        _filter("--week", None, "Any day of the week.  [default: the latest]", type=DATE),
        _filter("--status", None, "This status or a higher one.", type=click.Choice(STATUSES), **status),
        _listed("--port", "PORT", "On one of these ports."),
        _listed("--protocol", "NAME", f"Supports all of these: {', '.join(PROTOCOLS)}."),
        _filter(
            "--dox/--no-dox", None, "Whether to require all of DoQ, Do53 (UDP, TCP), DoT and DoH.", **dox
        ),
        _listed("--country", "CODE", "In one of these countries."),
        _listed("--asn", "NUMBER", "In one of these ASes."),
        # In the configuration, `operator` is whoever runs the scans.
        _listed("--operator", "NAME", "Of one of these operators.", cls=FlagOnly, heading="Filters"),
        _filter(
            "--trusted", None, "Has a trusted certificate, which in dnsproxy and stamps also fits the host."
        ),
        _filter("--honest", None, "The audit got true answers."),
        _filter("--dnssec", None, "The audit showed that it validates DNSSEC."),
        _filter("--unfiltered", None, "The audit saw it block nothing."),
    )


stable_option = _flag("--stable-weeks", "N", "Verified in each of the last N scanned weeks.", type=POSITIVE)
all_option = _flag(
    "--all everything", None, "In dnsproxy and stamps, keep what today's clients cannot talk to."
)
columns_option = _flag("--columns", "LIST", "Only these columns, in this order.", type=WORDS)
export_filters = filter_options({"show_default": "resolves for dnsproxy and stamps"}, {"default": False})
# Passes `listing`, the other fields of an Export.
listing_options = bundle(
    "listing",
    dict,
    stable_option,
    _flag("--max-per-operator", "N", "At most N of one operator: the fastest, or the oldest.", type=POSITIVE),
    _flag("--fastest", "N", "The N with the lowest DoQ medians in the latest campaign.", type=POSITIVE),
    _flag("--check-names", None, "Look each name up, and keep it only if it leads to a verified address."),
    columns_option,
    all_option,
)


def shown_columns(columns: Sequence[str] | None, output: Output) -> Sequence[str] | None:
    """A whole row is three screens wide, so a table on a terminal has the main ones. None is all."""
    if columns or output.format != "table" or output.path or not sys.stdout.isatty():
        return columns
    log.info("These are the main columns. --columns picks others, and a pipe or a file gets them all.")
    return _MAIN_COLUMNS


@click.command()
@click.option("--format", type=click.Choice(list(SUFFIXES), case_sensitive=False), default="list")
@click.option("--description")
@export_filters
@listing_options
def _list(format: str, description: str | None, filters: Filters, listing: dict[str, Any]) -> Any:
    return Export(format, filters, **listing), description


def configured_lists() -> list[NamedList]:
    """The [weekly.lists.NAME] tables of the --config file."""
    path: Path | None = click.get_current_context().meta.get("doqscan.config")
    tables = read_table(path).get("weekly", {}).get("lists", {}) if path else {}
    lists = []
    for name, table in tables.items():
        try:
            lists.append(_read_list(name, table))
        except InputError as error:
            raise InputError(f"{path}: [weekly.lists.{name}]: {error}") from None
    return lists


def _read_list(name: str, table: object) -> NamedList:
    if not isinstance(table, dict):
        raise InputError("a list is a table of its own, with the flags of `export` as keys")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{,63}", name):
        raise InputError("a list's name is up to 64 letters, digits, dashes and underscores")
    if name.lower() in (Path(file).stem for file in OURS):
        raise InputError("`weekly` writes a file of that name itself; choose another")
    options = {key_of(it): it for it in _list.params if isinstance(it, click.Option) and it.name != "week"}
    values = {"trusted": str(table.get("format")).lower() in CLIENT_FORMATS}
    for key, value in table.items():
        if not (option := options.get(key.replace("-", "_"))) or isinstance(value, dict):
            close = difflib.get_close_matches(key, options, 1)
            raise InputError(f"unknown key '{key}'" + (f"; did you mean '{close[0]}'?" if close else ""))
        values[str(option.name)] = as_default(option, value, Path())
    try:
        export, description = _list.invoke(_list.make_context("list", [], default_map=values))
    except click.BadParameter as error:
        raise InputError(f"{key_of(error.param) if error.param else ''}: {error.message}") from None
    if export.columns and export.columns[0] != "ip":
        raise InputError("columns: the first must be ip, by which an opt-out finds its rows")
    return NamedList(f"{name}.{SUFFIXES[export.format]}", export, description)
