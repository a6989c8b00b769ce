"""The verdict on an endpoint whose reply to a scan's probe leaves nothing to ask."""

from collections.abc import Sequence
from typing import Any

from scanner.quic import version_name
from verifier.clients.drafts import VERSIONS
from verifier.fingerprints.evidence import close_fingerprint, library_fields
from verifier.record import Failure, Stage, Status

# In place of a reply, for an endpoint that has been asked again.
SILENCE, UNANSWERED = "silence after retry", "unanswered"

_NO_APPLICATION_PROTOCOL = 0x178  # the TLS alert, as a QUIC error
_SPOKEN = frozenset(map(version_name, VERSIONS))
_MAX_VERSIONS = 64


def settled_fields(
    reply: str, versions: Sequence[str], close_code: int | None, close_reason: str | None = None
) -> dict[str, Any] | None:
    """The fields of the record that a connection would give. None if only a connection can tell."""
    failed: dict[str, Any] = {"status": Status.FAILED, "stage": Stage.HANDSHAKE}
    if reply in ("retry", SILENCE):
        failed["retry"] = True
    if reply == SILENCE:
        return failed | {
            "failure": Failure.TIMEOUT,
            "detail": "it sent Retry, and ignored our answers to that",
        }
    if reply == UNANSWERED:
        return failed | {"failure": Failure.TIMEOUT, "detail": "it replied to a probe, and to no later one"}
    if reply == "version_negotiation" and versions and _SPOKEN.isdisjoint(versions):
        listed = tuple(versions[:_MAX_VERSIONS])
        detail = f"the server offers {', '.join(listed)}"
        return failed | {"failure": Failure.NO_COMMON_VERSION, "detail": detail, "versions": listed}
    if close_code == _NO_APPLICATION_PROTOCOL:
        why = {"failure": Failure.NO_COMMON_ALPN, "detail": "the server accepts none of our ALPNs"}
        return failed | why | library_fields(close_fingerprint(close_code, close_reason or ""))
    return None
