"""One timed query, or one that failed."""

from dataclasses import dataclass, fields
from datetime import datetime

from blocklists.addresses import Address
from doqscan.campaigns.kind import Row
from verifier.record import Failure, Stage


@dataclass(frozen=True, kw_only=True)
class Sample(Row):
    """Times are in milliseconds and sizes in bytes of IP payload. What did not happen is None."""

    time: datetime
    vantage: str
    ip: Address
    port: int
    protocol: str
    mode: str
    handshake_ms: float | None = None
    resolve_ms: float | None = None
    total_ms: float | None = None
    rtt_ms: float | None = None  # the transport's own estimate
    rcode: str | None = None
    resumed: bool = False
    zero_rtt: bool = False
    bytes: int | None = None  # the sum of the four sizes below
    failure: Failure | None = None
    stage: Stage | None = None
    detail: str | None = None
    handshake_sent_bytes: int | None = None
    handshake_received_bytes: int | None = None
    query_bytes: int | None = None
    response_bytes: int | None = None
    loop_lag_ms: float | None = None  # the longest that the event loop kept the connection waiting
    lag_ms: float | None = None  # about this much of the times is our own delay
    disturbed: bool = False
    round: int
    position: int = 1  # of the query on its connection
    average_ms: float | None = None  # of a reused connection so far: its cost per query, set-up included
    method: str
    query: str
    token: bool = False  # the connection presented an address validation token
    quic_version: str | None = None
    tls_version: str | None = None
    alpn: str | None = None
    retry: bool = False  # the server sent QUIC's Retry, which cost a round trip
    # Through a proxy, the times above are estimates. These are what they were made from.
    leg_ms: float | None = None  # the round trip between us and the proxy's exit
    leg_source: str | None = None  # headers or tcp
    leg_spread_ms: float | None = None  # how far the leg of the warming connection differed
    round_trips: int | None = None  # how often the leg was taken out of the total
    raw_handshake_ms: float | None = None
    raw_resolve_ms: float | None = None
    raw_total_ms: float | None = None
    open_ms: float | None = None  # from the request for a TCP tunnel to its reply
    proxy_ms: float | None = None  # the part of that which the proxy says it spent itself
    exit_dns_ms: float | None = None  # what the exit's own resolver took for a new name

    @property
    def timed(self) -> bool:
        """Whether its times count. The view `timed_samples` has the same rule."""
        return self.rcode == "NOERROR" and not self.disturbed


COLUMNS = tuple(item.name for item in fields(Sample))
