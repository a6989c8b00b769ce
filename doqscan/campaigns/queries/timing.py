"""Times the queries of one connection."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from math import inf
from time import monotonic
from typing import Any

import dns.rcode

from doqscan.campaigns.queries.links import WatchedLink
from doqscan.campaigns.queries.sample import Sample
from doqscan.campaigns.queries.sizes import sizes
from scanner.quic import version_name
from verifier.clients import Client, Exchange, Link
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.record import OUR_FAILURES

Span = tuple[float, float]


async def time_queries(
    client: Client[Link], link: WatchedLink, names: Sequence[str], blank: Sample, max_lag: float
) -> list[Sample]:
    """A sample for each name, up to the first that fails. What is no fault of the host is raised."""
    samples: list[Sample] = []
    previous: Exchange | None = None
    for position, name in enumerate(names, 1):
        began = monotonic()
        try:
            if previous is None:
                await client.connect()
            exchange = await client.query(name)
        except AttemptFailed as error:
            if error.failure in OUR_FAILURES:
                raise
            found: dict[str, Any] = {"failure": error.failure, "stage": error.stage, "detail": error.detail}
            spans = [(began, monotonic())]
        else:
            spans = _timed_spans(client, exchange, first=previous is None)
            found, previous = _answer_fields(client, exchange, previous, spans), exchange
        if position == 1 and (handshake := _handshake(client)):
            found["handshake_ms"] = _length(handshake)
        found["retry"] = position == 1 and _retried(client)
        found |= _session_fields(client) | _lag_fields(client, link, spans, max_lag)
        samples.append(replace(blank, time=_wall_clock(spans[0][0]), query=name, position=position, **found))
        if samples[-1].failure:
            break
    return with_averages(samples) if blank.mode == "reused" else samples


def _handshake(client: Client[Link]) -> Span | None:
    return (client.started, client.established.time) if client.established and client.started else None


def _retried(client: Client[Link]) -> bool:
    return isinstance(client, QuicClient) and client.link.heard and client.engine.retried


def _timed_spans(client: Client[Link], exchange: Exchange, first: bool) -> list[Span]:
    """What the total is made of. Our own work between the handshake and the query is no part of it."""
    asked, answered = exchange.asked.time, exchange.answered.time
    if not first or not (handshake := _handshake(client)):
        return [(asked, answered)]
    early = asked < handshake[1]
    return [(handshake[0], answered)] if early else [handshake, (asked, answered)]


def _answer_fields(
    client: Client[Link], exchange: Exchange, previous: Exchange | None, spans: Sequence[Span]
) -> dict[str, Any]:
    return {
        "resolve_ms": _length((exchange.asked.time, exchange.answered.time)),
        "total_ms": round(sum(map(_length, spans)), 3),
        "rcode": dns.rcode.to_text(exchange.response.rcode()),
        **sizes(client, exchange, previous),
    }


def _session_fields(client: Client[Link]) -> dict[str, Any]:
    if not client.established:
        return {}
    return {
        "rtt_ms": _ms(client.rtt) if client.rtt else None,
        "resumed": client.resumed,
        "zero_rtt": client.zero_rtt,
        "quic_version": version_name(client.version) if isinstance(client, QuicClient) else None,
        "tls_version": client.tls_version,
        "alpn": client.alpn,
    }


def _lag_fields(
    client: Client[Link], link: WatchedLink, spans: Sequence[Span], max_lag: float
) -> dict[str, Any]:
    # An acknowledgement that left after the handshake, and just before the answer came, held nothing up.
    harmless = max(
        spans[-1][1] - (client.rtt or 0) / 2, client.established.time if client.established else inf
    )
    counted = (delay for delay in link.delays if not (delay.of_sending and delay.moment > harmless))
    lag = _ms(
        sum(delay.seconds for delay in counted if any(start < delay.moment <= end for start, end in spans))
    )
    fields = {"lag_ms": lag, "disturbed": lag > max_lag, "loop_lag_ms": _ms(link.loop_lag)}
    link.delays, link.loop_lag = [], 0.0
    return fields


def with_averages(samples: list[Sample]) -> list[Sample]:
    """The samples of a reused connection, each with the cost per query so far."""
    spent = 0.0
    for index, sample in enumerate(samples):
        if sample.rcode != "NOERROR" or sample.total_ms is None:
            break
        spent += sample.total_ms
        samples[index] = replace(sample, average_ms=round(spent / sample.position, 3))
    return samples


def _length(span: Span) -> float:
    return _ms(max(span[1] - span[0], 0))  # a server can send its answer before it is asked


def _ms(seconds: float) -> float:
    return round(1000.0 * seconds, 3)


def _wall_clock(moment: float) -> datetime:
    return datetime.now(UTC) - timedelta(seconds=monotonic() - moment)
