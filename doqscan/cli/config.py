"""Reads the TOML file of --config into defaults for one command's options.

A key is a long flag without its dashes. At the top of the file it applies to every command that has the
flag in its usual meaning; in a table such as `[weekly]` or `[optout.add]` to that command alone, and wins.
"""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from blocklists.errors import InputError
from blocklists.text import read_blocks
from doqscan.cli.flags import Option

# These flags share only their name with another command's, so a top-level key or DOQSCAN_<KEY> is not theirs.
OWN_KEYS = {
    "check": ("ports",),
    "import": ("port",),
    "lab": ("seed", "week"),
    "measure": ("concurrency",),
    "pages": ("timeout",),
    "status": ("listen",),
    "targets": ("seed",),
}


class FlagOnly(Option):
    """An option that takes no value from the environment or the configuration."""


def key_of(option: click.Parameter) -> str:
    return max(option.opts, key=len).lstrip("-").replace("-", "_")


def own_keys(command: click.Command) -> dict[str, click.Option]:
    own = OWN_KEYS.get(str(command.name), ())
    return {key: option for key, option in settable(command).items() if key in own}


def settable(command: click.Command) -> dict[str, click.Option]:
    options = (p for p in command.params if isinstance(p, click.Option) and not isinstance(p, FlagOnly))
    return {key_of(option): option for option in options if option.expose_value}


def read_table(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads("".join(read_blocks(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None


def read_config(path: Path, ctx: click.Context) -> dict[str, Any]:
    """The file's values for the command of `ctx`, by key."""
    table = read_table(path)
    _refuse_unknown_keys(path, table, ctx.find_root().command, ctx, "")

    general = ctx.meta["doqscan.general"] = _keys(table)
    values = {key: value for key, value in general.items() if key not in own_keys(ctx.command)}
    for name in _command_names(ctx):
        table = table[name] if isinstance(table.get(name), dict) else {}
        inner = _keys(table)
        if "blocklist" in inner:  # exclusions add up; nothing replaces them
            inner["blocklist"] = as_list(values.get("blocklist", [])) + as_list(inner["blocklist"])
        values |= inner
    return values


def as_default(option: click.Option, value: Any, folder: Path) -> Any:
    """The value as if it had been typed, with paths taken from the file's own folder."""
    if isinstance(value, bool) and option.is_flag:
        return value
    items = [str(item).lower() if isinstance(item, bool) else str(item) for item in as_list(value)]
    if isinstance(option.type, click.Path):
        items = [
            item if item == "-" or "://" in item else str(folder / Path(item).expanduser()) for item in items
        ]
    return items if option.multiple else ",".join(items)


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _keys(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items() if not isinstance(value, dict)}


def _command_names(ctx: click.Context) -> list[str]:
    return [*_command_names(ctx.parent), ctx.info_name or ""] if ctx.parent else []


def _refuse_unknown_keys(
    path: Path, table: Mapping[str, Any], command: click.Command, ctx: click.Context, prefix: str
) -> None:
    # Looking at other commands means importing them, so the running one is asked first.
    known = {"db", "log_format", *(() if prefix else settable(ctx.command))}
    for key, value in table.items():
        if prefix + key == "weekly.lists" and isinstance(value, dict):
            continue  # `weekly` reads them, and a slip in one must not hold up an opt-out
        if isinstance(value, dict):
            inner = command.get_command(ctx, key) if isinstance(command, click.Group) else None
            if inner is None:
                raise InputError(f"{path}: unknown table [{prefix}{key}]; a table is named after a command")
            _refuse_unknown_keys(path, value, inner, ctx, f"{prefix}{key}.")
        elif key.replace("-", "_") not in known:
            known.update(_keys_below(command, ctx))
            if key.replace("-", "_") not in known:
                close = difflib.get_close_matches(key, known, 1)
                hint = f"; did you mean '{close[0]}'?" if close else ""
                raise InputError(f"{path}: unknown key '{prefix}{key}'{hint}")


def _keys_below(command: click.Command, ctx: click.Context) -> Iterator[str]:
    yield from settable(command)
    if isinstance(command, click.Group):
        for name in command.list_commands(ctx):
            if inner := command.get_command(ctx, name):
                yield from _keys_below(inner, ctx)
