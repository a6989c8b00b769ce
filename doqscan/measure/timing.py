"""Times the queries of one connection."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from time import monotonic
from typing import Any

import dns.rcode

from doqscan.measure.links import WatchedLink
from doqscan.measure.sample import Sample
from doqscan.measure.sizes import sizes
from scanner.quic import version_name
from verifier.clients import Client, Exchange, Link
from verifier.clients.quic import QuicClient
from verifier.failures import AttemptFailed
from verifier.record import Failure

OUR_FAILURES = (Failure.EXCLUDED, Failure.LOCAL_ERROR)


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
            found = failure_fields(error) | {"handshake_ms": None if previous else _handshake_ms(client)}
        else:
            found = _answer_fields(client, exchange, previous)
            began, previous = exchange.asked.time, exchange
        lag = _ms(link.take_lag())
        found |= _session_fields(client) | {"lag_ms": lag, "disturbed": lag > max_lag}
        began = client.started if position == 1 and client.started else began
        samples.append(replace(blank, time=_wall_clock(began), query=name, position=position, **found))
        if samples[-1].failure:
            break
    return _with_averages(samples) if blank.mode == "reused" else samples


def failure_fields(error: AttemptFailed) -> dict[str, Any]:
    return {"failure": error.failure, "stage": error.stage, "detail": error.detail}


def _answer_fields(client: Client[Link], exchange: Exchange, previous: Exchange | None) -> dict[str, Any]:
    handshake = None if previous else _handshake_ms(client)
    resolve = _ms(exchange.answered.time - exchange.asked.time)
    total = round((handshake or 0) + resolve, 3)
    if (
        not previous
        and client.started
        and client.established
        and exchange.asked.time < client.established.time
    ):
        total = _ms(exchange.answered.time - client.started)  # early data: the two overlap
    times = {"handshake_ms": handshake, "resolve_ms": resolve, "total_ms": total}
    return times | sizes(client, exchange, previous) | {"rcode": dns.rcode.to_text(exchange.response.rcode())}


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


def _handshake_ms(client: Client[Link]) -> float | None:
    return _ms(client.established.time - client.started) if client.established and client.started else None


def _with_averages(samples: list[Sample]) -> list[Sample]:
    spent = 0.0
    for index, sample in enumerate(samples):
        if sample.rcode != "NOERROR" or sample.total_ms is None:
            break
        spent += sample.total_ms
        samples[index] = replace(sample, average_ms=round(spent / sample.position, 3))
    return samples


def _ms(seconds: float) -> float:
    return round(1000 * seconds, 3)


def _wall_clock(moment: float) -> datetime:
    return datetime.now(UTC) - timedelta(seconds=monotonic() - moment)
