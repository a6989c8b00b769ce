"""The `doqscan` command: finds the subcommand, and turns errors into a message and an exit status."""

import keyword
import logging
import os
import sys
from typing import NamedTuple

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.startup import import_for_good
from doqscan.cli.base import Group
from doqscan.cli.messages import show_messages

log = logging.getLogger(__name__)


class Section(NamedTuple):
    folder: str  # in doqscan/cli/commands, where each command is the attribute `cli` of its module
    summaries: dict[str, str]


# The summaries stand here so that `doqscan --help` imports no command.
SECTIONS = {
    "Try it": Section(
        "trial",
        {
            "demo": "Do the whole job against the lab, in an inventory of its own.",
            "lab": "Run a command beside a simulated population of hosts.",
            "doctor": "Check privileges, limits, connection tracking and the database.",
        },
    ),
    "Discover": Section(
        "discovery",
        {
            "scan": "Find endpoints that speak QUIC.",
            "verify": "Find out what DNS transports some endpoints serve.",
            "check": "Test a DoQ server of your own against RFC 9250, and say what to fix.",
            "run": "Scan, verify what replies, and store it all in the inventory.",
        },
    ),
    "Use the inventory": Section(
        "inventory",
        {
            "export": "Print the verified resolvers of a week.",
            "trends": "Print adoption per week.",
            "changes": "Print the resolvers that appeared, went, moved or changed.",
            "history": "Print each week of an address, a server name or an operator.",
            "sql": "Run one read-only query on the inventory.",
            "report": "Write trends and coverage as one HTML page.",
            "dataset": "Write all weeks as files, to release with a paper.",
            "targets": "Pick resolvers to measure.",
            "import": "Load results from another scanner, a list or doqscan.",
            "enrich": "Add country, continent and AS from offline databases.",
        },
    ),
    "Measure and resolve": Section(
        "uses",
        {
            "measure": "Time single queries over DoQ, Do53, DoT and DoH.",
            "pages": "Time page loads in Chromium over each DNS protocol.",
            "stub": "Resolve through many upstreams, so that none sees all of your queries.",
        },
    ),
    "Operate": Section(
        "operation",
        {
            "optout": "Keep the register of ranges that are never probed.",
            "weekly": "Recheck, sweep, verify, enrich and publish one week.",
            "worker": "Take shards and measurements from the queue, until stopped.",
            "status": "Show the weekly runs, recent scans and workers.",
            "page": "Write the information page and its probing.txt.",
            "db": "Manage the inventory's server, schema, scans and backups.",
        },
    ),
}
_FOLDERS = {name: section.folder for section in SECTIONS.values() for name in section.summaries}


class Commands(Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_FOLDERS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _FOLDERS:
            return None
        module = f"{cmd_name}_" if keyword.iskeyword(cmd_name) else cmd_name
        command: click.Command = import_for_good(f"doqscan.cli.commands.{_FOLDERS[cmd_name]}.{module}").cli
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:7}", summary) for name, summary in section.summaries.items()])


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
