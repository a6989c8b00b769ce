"""Shows how each upstream has done: as the rows of a table, and as Prometheus metrics."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from blocklists.errors import DoqscanError
from doqscan.stub.policy import Policy
from doqscan.stub.resolver import Resolver
from verifier.record import Endpoint

COLUMNS = ("upstream", "state", "sites", "share", "queries", "wins", "median_ms", "failures")

# Kind, name, column and help.
_OF_UPSTREAM = [
    (GaugeMetricFamily, "up", "up", "0 while it is left out, for failing or by the gate."),
    (GaugeMetricFamily, "sites", "sites", "Sites that are pinned to it."),
    (GaugeMetricFamily, "share", "share", "Its share of the pinned sites, from 0 to 1."),
    (GaugeMetricFamily, "median_seconds", "median", "The median time of its last 1,000 answers."),
    (CounterMetricFamily, "queries", "queries", "Queries that it was sent, inserted ones included."),
    (CounterMetricFamily, "wins", "wins", "Races that it won."),
    (CounterMetricFamily, "failures", "failures", "Queries that it failed."),
]


def rows(policy: Policy) -> Iterator[dict[str, Any]]:
    sites = [policy.pins.sites[upstream.digest] for upstream in policy.upstreams]
    total = sum(sites) or 1
    for upstream, count in zip(policy.upstreams, sites, strict=True):
        median = upstream.median
        state = "excluded" if upstream.excluded else "failing" if upstream.failing else "up"
        yield {
            "upstream": upstream.label,
            "state": state,
            "up": state == "up",
            "sites": count,
            "share": round(count / total, 3),
            "queries": upstream.queries,
            "wins": upstream.wins,
            "median": median,
            "median_ms": None if median is None else round(1000 * median, 1),
            "failures": upstream.failures,
        }


class StubCollector(Collector):
    """Runs in the web server's thread, and only reads."""

    def __init__(self, resolver: Resolver) -> None:
        self._resolver = resolver

    def collect(self) -> Iterator[Metric]:
        resolver = self._resolver
        queries = CounterMetricFamily("doqscan_stub_queries", "Queries from clients.", labels=["outcome"])
        for outcome, count in resolver.outcomes.items():
            queries.add_metric([outcome], count)
        yield queries
        yield CounterMetricFamily("doqscan_stub_inserted", "Decoy queries.", value=resolver.inserted)
        upstreams = list(rows(resolver.upstreams.policy))
        for kind, name, column, help in _OF_UPSTREAM:
            metric = kind(f"doqscan_stub_upstream_{name}", help, labels=["upstream"])
            for row in upstreams:
                if row[column] is not None:
                    metric.add_metric([row["upstream"]], row[column])
            yield metric


@contextmanager
def serving_metrics(resolver: Resolver, at: Endpoint) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(StubCollector(resolver))
    try:
        server, _ = start_http_server(at.port, str(at.ip), registry)
    except OSError as error:
        raise DoqscanError(f"cannot serve metrics on {at}: {error.strerror}") from None
    with server:
        try:
            yield
        finally:
            server.shutdown()
