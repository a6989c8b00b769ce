"""The `doqscan` command: finds the subcommand, and turns errors into a message and an exit status."""

import importlib
import keyword
import logging
import os
import sys

import click

from blocklists.errors import DoqscanError, InputError
from doqscan.cli.base import Group
from doqscan.cli.messages import show_messages

log = logging.getLogger(__name__)

# Each is the attribute `cli` of the module of that name, imported only when it is used.
SECTIONS = {
    "Try it": ["demo", "lab", "doctor"],
    "Discover": ["scan", "verify", "run"],
    "Use the inventory": ["export", "trends", "sql", "report", "targets", "measure", "import", "enrich"],
    "Operate": ["optout", "weekly", "worker", "status", "page", "db"],
}


class Commands(Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in SECTIONS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = f"doqscan.cli.{cmd_name}{'_' if keyword.iskeyword(cmd_name) else ''}"
        command: click.Command = importlib.import_module(module).cli
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in SECTIONS.items():
            commands = ((name, self.get_command(ctx, name)) for name in names)
            with formatter.section(title):
                formatter.write_dl([(f"{name:7}", c.get_short_help_str(68)) for name, c in commands if c])


@click.group(
    "doqscan",
    cls=Commands,
    example="doqscan demo",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="doqscan")
def cli() -> None:
    """Discover, verify and measure DNS over QUIC resolvers.

    A setting comes from its flag, then from DOQSCAN_<FLAG>, then from the file given by --config.
    """


def main() -> None:
    # We do no linear algebra, and a process with OpenBLAS's threads cannot enter a user namespace.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    show_messages("text")
    try:
        status = cli.main(prog_name="doqscan", standalone_mode=False)
        sys.stdout.flush()
    except (Exception, KeyboardInterrupt) as error:
        status = _report(error)
    sys.exit(status if isinstance(status, int) else 0)


def _report(error: BaseException) -> int:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    match error:
        case KeyboardInterrupt() | click.Abort():
            return 130
        case click.exceptions.NoArgsIsHelpError():
            error.show()
            return 2
        case click.ClickException():
            context = error.ctx if isinstance(error, click.UsageError) else None
            hint = f" (see '{context.command_path} --help')" if context else ""
            log.error("%s%s", error.format_message().rstrip("."), hint)
            return error.exit_code
        case DoqscanError():
            log.error("%s", error)
            return 2 if isinstance(error, InputError) else 1
        case BrokenPipeError():  # as in `doqscan export | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        case OSError():
            log.error("%s", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 1
    log.error("this is a bug in doqscan; please report it", exc_info=error)
    return 1
