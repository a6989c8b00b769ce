"""`doqscan worker`: one machine's share of distributed scans and measurements."""

import logging
from typing import Any

import click

from blocklists.errors import InputError
from doqscan.campaigns.pages.programs import Missing, find_programs
from doqscan.cli.base import command, location, run_async
from doqscan.cli.campaign import browser_option
from doqscan.cli.commands.discovery.run import vantage_option
from doqscan.cli.options import FILE, gate_options
from doqscan.cli.scan_flags import path_options
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.inventory.database import open_inventory

log = logging.getLogger(__name__)


@command("worker", example="doqscan worker --vantage ams1 --db postgresql://doqscan@db.example.org/doqscan")
@vantage_option
@path_options
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Processes that verify.")
@click.option("--ca-file", type=FILE, help="This machine's copy of the roots to trust.")
@browser_option
@gate_options
def cli(
    vantage: str,
    send_path: dict[str, Any],
    workers: int | None,
    ca_file: str | None,
    browser: str | None,
    gate_settings: GateSettings,
) -> None:
    """Take shards and measurements from the queue, until stopped.

    Targets, rate, contact and exclusions come with each job. Lists given here exclude more.
    """
    # These need the extra "cluster", which `doqscan --help` does not.
    from doqscan.jobs.cluster.distribute import Machine
    from doqscan.jobs.cluster.worker import Worker

    verifying = {name: value for name, value in (("workers", workers), ("ca_file", ca_file)) if value}
    machine = Machine(vantage, send_path, verifying, gate_settings.downloaded(location()))
    if gate_settings.reads_pipe:
        raise InputError("a worker reads its lists anew for each job, so they must be files or URLs")
    try:
        programs = find_programs(browser, ca_file)
    except Missing as missing:
        if browser:
            raise
        log.info("this worker takes no page loads; %s", missing)
        programs = None

    async def work() -> None:
        async with open_inventory(location()) as inventory:
            async with opened(machine.lists.build(location())) as gate:
                gate.require_source_ips()  # this and a bad list stop the worker now, and not at its first job
            await Worker(inventory, machine, programs).run()

    run_async(work())
