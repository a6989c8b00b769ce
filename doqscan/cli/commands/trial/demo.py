"""`doqscan demo`: the whole job against the lab."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import click

from doqscan.cli.base import command
from doqscan.cli.config import FlagOnly
from doqscan.jobs.demo import REPORT, run_demo


@command("demo", example="doqscan demo")
@click.option(
    "--folder",
    cls=FlagOnly,
    type=click.Path(file_okay=False, path_type=Path),
    default="doqscan-demo",
    show_default=True,
    help="For the demo's own inventory and files.",
)
def cli(folder: Path) -> None:
    """Do the whole job against the lab, in an inventory of its own.

    It scans two simulated weeks, exports, measures and writes a report. No packet leaves this machine.
    """
    run_demo(folder.absolute(), _announce)
    program = "doqscan" if shutil.which("doqscan") else os.path.relpath(sys.argv[0])
    if program.endswith("__main__.py"):
        program = f"{sys.executable} -m doqscan"
    prefix = (
        f"DOQSCAN_HOME={shlex.quote(str(folder))} {'DOQSCAN_DB= ' * ('DOQSCAN_DB' in os.environ)}{program}"
    )
    click.secho("\nDone", bold=True)
    click.echo(f"Open {folder / REPORT} in a browser, or query what was stored:\n")
    click.echo(f'  {prefix} sql "SELECT ip, port, status, alpn, dox FROM resolvers LIMIT 10"')
    click.echo(f"  {prefix} trends --by alpn")


def _announce(title: str, command: str) -> None:
    click.secho(f"\n{title}", bold=True)
    click.secho(f"$ {command}", dim=True)
