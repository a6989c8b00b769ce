"""What in a record may be chance or a fault of the path, and how a second record mends that."""

import time
from collections.abc import Collection
from dataclasses import replace

from verifier.record import Failure, ProtocolResult, Record, Stage, Status

# Timeouts between two tries. If its reply to our probe is lost, a server gets no close, and may be deaf for
# half a minute. The tries themselves take the rest of that.
DEAF_FOR = 3
_LOST = {Failure.TIMEOUT, Failure.UNREACHABLE}  # what a dead path gives


def is_silence(record: Record) -> bool:
    """Whether the endpoint has said nothing that tells if it is a resolver."""
    return not record.verified and bool(record.failure and record.failure.is_silence)


def is_unheard(record: Record) -> bool:
    """Whether nothing at all came back, as from a deaf server or over a dead path."""
    return record.stage is Stage.CONNECT and record.failure in _LOST


def lacks_survey(record: Record) -> bool:
    """Whether it is no resolver, and its other protocols were not probed."""
    return record.conclusive and not record.verified and not any(record.protocols.values())


def needs_second_try(record: Record, abilities: Collection[str]) -> bool:
    """Whether it timed out, has no verdict, or lacks one of the `abilities`: protocols, and `resolves`."""
    has = {name: each.supported for name, each in record.protocols.items() if each}
    has["resolves"] = record.status is Status.RESOLVES
    lost = record.verified and any(has.get(name) is False for name in abilities)
    return lost or is_silence(record) or record.failure in (Failure.TIMEOUT, Failure.LOCAL_ERROR)


def best_of(first: Record, second: Record) -> Record:
    """What either try has shown a resolver to do. Nothing is kept of an address that is now excluded."""
    if not first.verified or first is second or second.failure is Failure.EXCLUDED:
        return second
    protocols = {name: max(each, first.protocols[name], key=_rank) for name, each in second.protocols.items()}
    return replace(max(second, first, key=_rank), protocols=protocols, ddr=second.ddr or first.ddr)


def waits_of(record: Record, timeout: float, settled: bool) -> list[tuple[float, float]]:
    """When a record that ends now may have waited in vain, by `time.monotonic`. The last wait ends now too.

    A `settled` one has its verdict and its time from earlier, so only its survey is in question.
    """
    now = time.monotonic()
    took = 0 if settled else time.time() - record.time.timestamp()
    waits = [*filter(None, [record.survey_span]), (now - took, now)]
    # A timeout in the search for features leaves no trace but the time that it took.
    slow = any(ended - began >= timeout for began, ended in waits)
    failures = {each.failure for each in (record, *record.protocols.values()) if each}
    return waits if slow or record.first_packet_lost or failures & _LOST else []


def _rank(verdict: Record | ProtocolResult | None) -> int:
    return verdict.status.rank if verdict and verdict.status and verdict.conclusive else -1
