"""`doqscan status`: the state of the weekly runs, the scans and the workers."""

import json
from dataclasses import asdict
from datetime import datetime
from typing import IO, Any

import click

from doqscan.cli.base import command, location, run_async
from doqscan.cli.config import FlagOnly
from doqscan.cli.options import FILE, Output
from doqscan.formats.tables import TableWriter, json_value, printable
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.status import Status, read_status
from doqscan.operations.metrics import exposition, serve_metrics


def _listener(ctx: click.Context, option: click.Parameter, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    address, _, port = text.rpartition(":")
    return address.strip("[]") or "127.0.0.1", click.IntRange(1, 65535)(port, option, ctx)


@command("status", example="doqscan status\ndoqscan status --format json")
@click.option(
    "--format",
    cls=FlagOnly,
    type=click.Choice(["text", "json", "prometheus"]),
    default="text",
    show_default=True,
)
@click.option("--json", "as_json", cls=FlagOnly, is_flag=True, help="The same as --format json.")
@click.option("-o", "--output", type=FILE, help="Write to this file instead of standard output.")
@click.option(
    "--listen", metavar="[ADDRESS:]PORT", callback=_listener, help="Keep serving Prometheus metrics."
)
def cli(format: str, as_json: bool, output: str | None, listen: tuple[str, int] | None) -> None:
    """Show the weekly runs, recent scans and workers."""

    async def read() -> Status:
        if not location().exists() and not listen:
            return Status()
        async with open_inventory(location(), create=False) as inventory:
            if listen:
                await serve_metrics(inventory, *listen)
            return await read_status(inventory)

    status = run_async(read())
    with Output(format, output).open() as stream:
        if as_json or format == "json":
            stream.write(json.dumps(json_value(asdict(status)), indent=2) + "\n")
        elif format == "prometheus":
            stream.write(exposition(status))
        else:
            _describe(status, stream)


def _describe(status: Status, stream: IO[str]) -> None:
    weeks = ("week", "stage", "responders", "doq", "dox", "complete", "suspect", "finished", "recall")
    _section(stream, "Weekly runs", status.weeks, weeks)
    for week in status.weeks:
        if week["suspect"]:
            stream.write(f"The week of {week['week']} is suspect: {printable(week['suspicion'])}.\n\n")
    scans = [
        scan
        | {
            "shards": f"{scan['shards_finished']}/{scan['shards']}",
            "progress": f"{min(scan['sent'] / scan['planned'], 1):.0%}" if scan["planned"] else None,
        }
        for scan in status.scans
    ]
    counts = ("progress", "sent", "dropped", "responders", "resolvers")
    _section(
        stream,
        "Recent scans",
        scans,
        ("id", "week", "kind", "state", "shards", *counts, "updated", "backlog"),
    )
    _section(stream, "Workers", status.workers, ("vantage", "host", "alive", "task", "seen"))
    _section(stream, "Jobs that failed", status.failures, ("job", "vantage", "cause", "failed"))
    if not status.scans:
        stream.write("No scans yet: start one with `doqscan run` or `doqscan weekly`.\n")
    stream.write(f"Opt-outs in force: {status.optouts:,}\n")


def _section(stream: IO[str], title: str, rows: list[dict[str, Any]], columns: tuple[str, ...]) -> None:
    if not rows:
        return
    stream.write(f"{title}\n")
    with TableWriter(stream, "table", columns) as table:
        for row in rows:
            table.write(
                {k: v.replace(microsecond=0) if isinstance(v, datetime) else v for k, v in row.items()}
            )
    stream.write("\n")
