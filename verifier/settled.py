"""The verdict on an endpoint whose reply to a scan's probe leaves nothing to ask."""

from collections.abc import Sequence
from typing import Any

from scanner.quic import version_name
from verifier.clients.drafts import VERSIONS
from verifier.record import Failure, Stage, Status

_SPOKEN = frozenset(map(version_name, VERSIONS))
_MAX_VERSIONS = 64


def settled_fields(reply: str, versions: Sequence[str]) -> dict[str, Any] | None:
    """The fields of the record that a connection would give. None if only a connection can tell."""
    if reply != "version_negotiation" or not versions or not _SPOKEN.isdisjoint(versions):
        return None
    listed = tuple(versions[:_MAX_VERSIONS])
    failed = {"status": Status.FAILED, "stage": Stage.HANDSHAKE, "failure": Failure.NO_COMMON_VERSION}
    return failed | {"detail": f"the server offers {', '.join(listed)}", "versions": listed}
