"""Every check, in the order in which it is shown."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from verifier.conformance import live, malformed, recorded
from verifier.conformance.findings import Outcome
from verifier.conformance.server import Server
from verifier.record import Record, Status


@dataclass(frozen=True)
class Check:
    name: str
    reference: str
    of_record: Callable[[Record], Outcome | None] | None = None  # can also judge a census
    of_server: Callable[[Server], Awaitable[Outcome | None]] | None = None  # knows more, and so goes first
    needs: Status = Status.FAILED  # how far the first connection must have got
    malformed: bool = False


def _rfc(section: str, number: int = 9250) -> str:
    return f"RFC {number}, section {section}"


CHECKS = (
    Check("handshake", _rfc("4.1"), recorded.handshake),
    Check("answer", _rfc("4.2"), recorded.answer),
    Check("port", _rfc("4.1.1"), recorded.port),
    Check("version", _rfc("4.1"), recorded.version),
    Check("alpn", _rfc("4.1"), recorded.alpn, live.alpn, Status.HANDSHAKE),
    Check("framing", _rfc("4.2"), recorded.framing),
    Check("fin", _rfc("4.2"), None, live.fin, Status.ANSWERED),
    Check("response_id", _rfc("4.2.1"), None, live.response_id, Status.ANSWERED),
    Check("padding", _rfc("5.4"), None, live.padding, Status.ANSWERED),
    Check("parallel", _rfc("5.6"), None, live.parallel, Status.ANSWERED),
    Check("reuse", _rfc("5.5.1"), None, live.reuse, Status.ANSWERED),
    Check("large_answer", _rfc("4.6"), None, live.large_answer, Status.ANSWERED),
    Check("nonzero_id", _rfc("4.3.3"), None, malformed.nonzero_id, Status.ANSWERED, malformed=True),
    Check("keepalive", _rfc("4.3.3"), None, malformed.keepalive, Status.ANSWERED, malformed=True),
    Check("short_message", _rfc("4.3.3"), None, malformed.short_message, Status.ANSWERED, malformed=True),
    Check("second_query", _rfc("4.3.3"), None, malformed.second_query, Status.ANSWERED, malformed=True),
    Check("certificate", _rfc("5.1"), recorded.certificate),
    Check("name", _rfc("5.1"), recorded.name, live.name),
    Check("expiry", _rfc("5.1"), recorded.expiry, live.expiry),
    Check("amplification", _rfc("5.3"), recorded.amplification, live.amplification, Status.HANDSHAKE),
    Check("resumption", _rfc("5.5.3"), recorded.resumption, live.resumption, Status.ANSWERED),
    Check("ddr", _rfc("4", 9462), None, live.ddr, Status.ANSWERED),
)
