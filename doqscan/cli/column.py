"""`--column`, which every command that reads a list has."""

from typing import Any

import click

from doqscan.cli.config import FlagOnly
from doqscan.cli.flags import Decorator


def column_option(files: str = "FILE", **more: Any) -> Decorator:
    help = f"The heading, or the number from 1, of the column with the addresses in {files}."
    return click.option("--column", metavar="NAME", help=help, **{"cls": FlagOnly} | more)


def given_column() -> str | None:
    ctx = click.get_current_context(silent=True)
    return ctx.params.get("column") if ctx else None
