"""Turns the status into Prometheus metrics."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from blocklists.errors import DoqscanError
from doqscan.files import replacing
from doqscan.inventory.connection import Inventory
from doqscan.inventory.driver import DATABASE_ERRORS
from doqscan.inventory.reading.status import Status, read_status

log = logging.getLogger(__name__)

REFRESH_SECONDS = 15

# Metric, column and help.
_OF_WEEK = [
    ("week_started_timestamp_seconds", "started", "When the latest weekly run started."),
    ("week_finished_timestamp_seconds", "finished", "When it finished. Absent until then."),
    ("week_suspect", "suspect", "Whether its result is in doubt."),
    ("week_complete", "complete", "Whether its counts can be compared with other weeks'."),
    ("week_responders", "responders", "Addresses that replied in its week."),
    ("week_resolvers", "doq", "Addresses that were verified in its week."),
    ("week_recall", "recall", "The estimated share of the reachable resolvers that were verified."),
    ("week_recall_low", "recall_low", "The lower end of that share's 95% interval."),
    ("week_recall_high", "recall_high", "Its upper end."),
]
_OF_SCAN = [
    ("scan_probes_planned", "planned", "Probes that the latest scan set out to send."),
    ("scan_probes_sent", "sent", "Probes that it has sent."),
    ("scan_replies_dropped", "dropped", "Replies that the kernel dropped."),
    ("scan_responders", "responders", "Addresses that have replied."),
    ("scan_resolvers", "resolvers", "Addresses that have been verified."),
    ("scan_backlog", "backlog", "Addresses that have replied and still wait for a verdict."),
    ("scan_shards", "shards", "Its shards."),
    ("scan_shards_finished", "shards_finished", "Those of them that are finished."),
    ("scan_updated_timestamp_seconds", "updated", "When it last stored a checkpoint."),
]


class StatusCollector(Collector):
    def __init__(self, status: Status | None) -> None:
        self.status = status  # None: the inventory cannot be read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, value, help in self._values():
            if value is not None:
                number = value.timestamp() if isinstance(value, datetime) else float(value)
                yield GaugeMetricFamily(f"doqscan_{name}", help, value=number)
        if status := self.status:
            alive = GaugeMetricFamily("doqscan_worker_up", "Whether it reports.", labels=["vantage", "host"])
            for worker in status.workers:
                alive.add_metric([worker["vantage"], worker["host"]], worker["alive"])
            yield alive

    def _values(self) -> Iterator[tuple[str, Any, str]]:
        status = self.status
        yield "inventory_up", status is not None, "Whether the inventory can be read."
        if status is None:
            return
        yield "optouts", status.optouts, "Opt-outs in force."
        yield "last_success_timestamp_seconds", status.last_success, "When a trusted week was last published."
        for rows, metrics in ((status.weeks, _OF_WEEK), (status.scans, _OF_SCAN)):
            yield from ((name, row[column], help) for row in rows[:1] for name, column, help in metrics)

    def registry(self) -> CollectorRegistry:
        registry = CollectorRegistry()
        registry.register(self)
        return registry


def exposition(status: Status | None) -> str:
    return generate_latest(StatusCollector(status).registry()).decode()


async def write_metrics(inventory: Inventory | None, path: str) -> None:
    """For node_exporter's textfile collector. Monitoring that fails must not stop a scan."""
    text = exposition(await _status_or_none(inventory) if inventory else None)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as stream:
            stream.write(text)
    except (DoqscanError, OSError) as error:
        log.warning("%s", error)


async def keep_writing_metrics(inventory: Inventory, path: str) -> None:
    while True:
        await asyncio.sleep(REFRESH_SECONDS)
        await write_metrics(inventory, path)


async def serve_metrics(inventory: Inventory, address: str, port: int) -> None:
    collector = StatusCollector(await read_status(inventory))
    try:
        server, _ = start_http_server(port, address, collector.registry())
    except OSError as error:
        raise DoqscanError(f"cannot listen on {address} port {port}: {error.strerror}") from None
    log.info("serving metrics on %s port %d", address, port)
    with server:
        try:
            while True:
                await asyncio.sleep(REFRESH_SECONDS)
                collector.status = await _status_or_none(inventory)
        finally:
            server.shutdown()


async def _status_or_none(inventory: Inventory) -> Status | None:
    with suppress(*DATABASE_ERRORS):
        async with asyncio.timeout(REFRESH_SECONDS):
            return await read_status(inventory)
    return None
