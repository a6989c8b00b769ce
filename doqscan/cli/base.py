"""What every command has: settings from three places, an example, progress and a clean interruption."""

import asyncio
import difflib
import logging
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import click
from click.core import ParameterSource
from tqdm import tqdm

from blocklists.errors import InputError
from doqscan.cli.config import FlagOnly, as_default, key_of, own_keys, read_config, read_table, settable
from doqscan.cli.messages import show_messages
from doqscan.location import Location

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

LOG_FORMATS = ("text", "json")
SHORT_HELP = 18  # options; more are listed under headings
_WRITTEN = ("output", "pcap")  # the files for which - is not standard input
# ZMap's long flags, old and new, and ours. They are read, but neither shown nor keys of the configuration.
_ZMAP_FLAGS = {
    **dict.fromkeys(("blocklist-file", "blacklist-file"), "blocklist"),
    **dict.fromkeys(("allowlist-file", "whitelist-file"), "allowlist"),
    **dict.fromkeys(("target-ports", "target-port"), "ports"),
    "output-file": "output",
    "cooldown-time": "cooldown",
    "dryrun": "dry-run",
}


def _remember(ctx: click.Context, option: click.Parameter, value: Any) -> None:
    if value is not None:
        ctx.meta[f"doqscan.{option.name}"] = value


def _setting(ctx: click.Context, key: str) -> Any:
    """One of the options that may stand before or after the command's name."""
    given = ctx.meta.get(f"doqscan.{key}") or os.environ.get(f"DOQSCAN_{key.upper()}")
    return given or configured(ctx).get(key)


def configured(ctx: click.Context) -> dict[str, Any]:
    """The raw values of the --config file for this command."""
    values: dict[str, Any] = ctx.meta.get("doqscan.configured", {})
    return values


def configured_path(command: str, key: str) -> Path | None:
    """The path that the --config file gives to another command."""
    ctx = click.get_current_context()
    path: Path | None = ctx.meta.get("doqscan.config")
    value = path and read_table(path).get(command, {}).get(key)
    return path.absolute().parent / Path(str(value)).expanduser() if path and value else None


def _load_config(ctx: click.Context, option: click.Parameter, value: str | None) -> None:
    _remember(ctx, option, value)
    if isinstance(ctx.command, click.Group) or not (name := _setting(ctx, "config")):
        return
    path = ctx.meta["doqscan.config"] = Path(name)
    values = ctx.meta["doqscan.configured"] = read_config(path, ctx)
    ctx.default_map = {
        str(option.name): as_default(option, values[key], path.absolute().parent)
        for key, option in settable(ctx.command).items()
        if key in values
    }


def _shared_options() -> list[click.Option]:
    def option(flag: str, callback: Callable[..., None] = _remember, **more: Any) -> click.Option:
        return FlagOnly(flag.split(), expose_value=False, is_eager=True, callback=callback, **more)

    return [
        option(
            "--config", metavar="FILE", callback=_load_config, help="Settings in TOML, named as the flags."
        ),
        option("--db", metavar="URL", help="A Postgres server, instead of the embedded one."),
        option("--log-format", type=click.Choice(LOG_FORMATS), help="How messages are written."),
        option("-q --quiet", is_flag=True, default=None, help="Show no progress bar."),
    ]


class Command(click.Command):
    def __init__(self, *args: Any, example: str = "", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.example = example
        self.context_settings["token_normalize_func"] = lambda word: _ZMAP_FLAGS.get(word, word)
        self.params += _shared_options()
        for key, option in settable(self).items():
            scope = f"{self.name}_" if key in own_keys(self) else ""
            option.envvar = f"DOQSCAN_{scope}{key}".upper()
        for parameter in self.params:
            if isinstance(parameter.type, click.Choice):
                parameter.type.case_sensitive = False

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            rest = super().parse_args(ctx, args)
        except click.NoSuchOption as error:
            if (wanted := error.option_name.lstrip("-")) in self._formats():
                raise click.UsageError(f"No such option '--{wanted}'; use --format {wanted}", ctx) from None
            raise
        except click.BadParameter as error:
            source = ctx.get_parameter_source(str(error.param.name)) if error.param else None
            if error.param and source is ParameterSource.ENVIRONMENT:
                raise InputError(f"{error.param.envvar}: {error.message}") from None
            if error.param and source is ParameterSource.DEFAULT_MAP:
                where = f"{ctx.meta['doqscan.config']}: {key_of(error.param)}"
                raise InputError(f"{where}: {error.message}") from None
            raise
        log_format = str(_setting(ctx, "log_format") or "text").lower()
        if log_format not in LOG_FORMATS:
            raise InputError(f"the log format is text or json, not {log_format!r}")
        show_messages(log_format)
        self._refuse_shared_input(ctx)
        self._tell_of_unused_keys(ctx)
        return rest

    def _refuse_shared_input(self, ctx: click.Context) -> None:
        """The second to read would find it empty, and that may be the blocklist."""
        readers: dict[str, None] = {}
        for parameter in self.params:
            name = str(parameter.name)
            given = value if isinstance(value := ctx.params.get(name), list | tuple) else [value]
            is_file = getattr(parameter.type, "allow_dash", False) and name not in _WRITTEN
            if (is_file or name == "targets") and "-" in given:
                flag = parameter.opts[0] if isinstance(parameter, click.Option) else "FILE"
                readers["-i" if name == "targets" else flag] = None
        if len(readers) > 1:
            raise InputError(f"only one list can come from standard input, and not {' and '.join(readers)}")

    def _tell_of_unused_keys(self, ctx: click.Context) -> None:
        """Whoever meant such a setting for this command must not be left to think that it applies."""
        for key, option in own_keys(self).items():
            if ctx.get_parameter_source(str(option.name)) is not ParameterSource.DEFAULT:
                continue
            if os.environ.get(variable := f"DOQSCAN_{key.upper()}"):
                log.warning("%s is for other commands; `%s` reads %s", variable, self.name, option.envvar)
            elif key in ctx.meta.get("doqscan.general", ()):
                log.warning("the top-level `%s` is for other commands; set it under [%s]", key, self.name)

    def _formats(self) -> Sequence[str]:
        kinds = (parameter.type for parameter in self.params if "--format" in parameter.opts)
        return next((kind.choices for kind in kinds if isinstance(kind, click.Choice)), ())

    def option_groups(self, ctx: click.Context) -> dict[str, list[click.Option]]:
        groups: dict[str, list[click.Option]] = {"Options": []}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and not option.hidden:
                heading = getattr(option, "heading", "Options") if option.expose_value else "Every command"
                groups.setdefault(heading, []).append(option)
        return groups

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if len(self.params) <= SHORT_HELP:
            super().format_options(ctx, formatter)
            return
        for heading, options in self.option_groups(ctx).items():
            if rows := [row for option in options if (row := option.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        super().format_epilog(ctx, formatter)
        if lines := self.example.strip().splitlines():
            with formatter.section("Example"):
                formatter.write("".join(f"  {line.strip()}\n" for line in lines))


class Group(Command, click.Group):
    """Its `@group.command(name, example=...)` makes commands like those of `command`."""

    command_class = Command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names, word = self.list_commands(ctx), args[0]
        if word not in names and not word.startswith("-") and not ctx.resilient_parsing:
            close = difflib.get_close_matches(word.lower(), names, 1)
            ctx.fail(f"No such command {word!r}" + (f". Did you mean {close[0]!r}?" if close else ""))
        return super().resolve_command(ctx, args)


def command(name: str, example: str, **more: Any) -> Callable[[Callable[..., Any]], Command]:
    return click.command(name, cls=Command, example=example, **more)


def group(name: str, example: str, **more: Any) -> Callable[[Callable[..., Any]], Group]:
    return click.group(name, cls=Group, example=example, **more)


def typed(name: str) -> bool:
    """Whether this parameter of the running command was on its command line."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def location() -> Location:
    """The inventory that the running command was pointed to."""
    url = _setting(click.get_current_context(), "db")
    return Location(str(url) if url else None, Location.from_environment().home)


def progress(
    total: int | None = None, unit: str = "it", desc: str | None = None, **more: Any
) -> "tqdm[NoReturn]":
    """A bar on standard error, if that is a terminal and there is no --quiet."""
    ctx = click.get_current_context(silent=True)
    shown = sys.stderr.isatty() and not (ctx and ctx.meta.get("doqscan.quiet"))
    style: dict[str, Any] = {"leave": False, "dynamic_ncols": True, "unit_scale": (total or 0) >= 10_000}
    return tqdm(total=total, unit=unit, desc=desc, disable=not shown, **style | more)


def run_async(work: Coroutine[Any, Any, _Result]) -> _Result:
    """Runs the coroutine. Ctrl-C or SIGTERM cancels it, lets it clean up, and raises KeyboardInterrupt."""
    interrupted = False

    async def supervised() -> _Result:
        task = asyncio.current_task()
        assert task is not None

        def interrupt() -> None:
            nonlocal interrupted
            interrupted = True
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, interrupt)
        return await work

    try:
        result = asyncio.run(supervised())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    if interrupted:
        raise KeyboardInterrupt
    return result
