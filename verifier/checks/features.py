"""Finds what else a DoQ endpoint offers: resumption, 0-RTT, and its key exchanges, versions and ALPNs."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from aioquic.tls import SessionTicket

from scanner.quic import DOQ_ALPNS, V1, V2, draft, is_grease, version_name
from verifier.attempts.single import Attempt, Budget, Call, Dialer
from verifier.attempts.turns import Turn
from verifier.clients.drafts import VERSIONS
from verifier.clients.engine import POST_QUANTUM
from verifier.clients.quic import QuicClient
from verifier.fingerprints.evidence import close_fingerprint, handshake_fingerprint, library_fields
from verifier.record import Failure

_RESERVED_VERSION = 0x1A2A3A4A  # draws Version Negotiation, and leaves no state behind
_TRIED_ONE_BY_ONE = (V1, V2, draft(34), draft(32), draft(29))


def quic_client(attempt: Attempt) -> QuicClient:
    assert isinstance(attempt.client, QuicClient)
    return attempt.client


def fingerprint(client: QuicClient, later: Iterable[QuicClient] = ()) -> str | None:
    """None if the server sent neither its transport parameters nor a close."""
    if not hasattr(client, "engine"):  # no packet left
        return None
    engine = client.engine
    if engine.peer_parameters is not None:
        others = (other.engine.peer_parameters for other in later if other.established)
        return handshake_fingerprint(engine.peer_parameters, filter(None, others))
    if engine.closed_by_peer and engine.ending and engine.ending.frame_type is not None:
        return close_fingerprint(engine.ending.error_code, engine.ending.reason_phrase)
    return None


def first_sight(attempt: Attempt) -> dict[str, Any]:
    """The record's fields that the first connection shows by itself."""
    client = quic_client(attempt)
    fields: dict[str, Any] = {"versions": _named(client.offered_versions or ())}
    fields |= library_fields(fingerprint(client))
    if not client.established:
        return fields | (
            {"asks_client_certificate": client.engine.asks_client_certificate} if client.chain else {}
        )
    fields |= {
        "quic_version": version_name(client.version),
        "versions": _named([client.version, *(client.offered_versions or client.engine.compatible_versions)]),
        "alpns": (client.alpn,),
        "exhaustive": False,
        "cipher_suite": client.cipher_suite,
        "key_exchange": client.key_exchange,
        "retry": client.engine.retried,
        "idle_timeout": client.engine.idle_timeout,
        "amplification_limited": client.amplification_limited,
        "asks_client_certificate": client.engine.asks_client_certificate,
        "new_token": client.new_token or (False if attempt.call.wants_ticket and client.confirmed else None),
    }
    if isinstance(ticket := client.session.ticket, SessionTicket):
        fields["ticket_lifetime"] = round((ticket.not_valid_after - ticket.not_valid_before).total_seconds())
    return fields


class Explorer:
    """Makes the further connections, one after the other."""

    def __init__(self, dialer: Dialer, first: Attempt, budget: Budget, turn: Turn) -> None:
        self._dialer = dialer
        self._first = first
        self._client = quic_client(first)
        self._budget = budget
        self._turn = turn
        self._exhaustive = True
        self._later: list[QuicClient] = []

    async def explore(self) -> dict[str, Any]:
        fields = await self._resume()
        fields |= {"versions": _named(await self._versions()), "alpns": await self._alpns()}
        fields |= {"post_quantum": await self._takes_post_quantum()}
        fields |= library_fields(fingerprint(self._client, self._later))
        return fields | {"exhaustive": self._exhaustive}

    async def _resume(self) -> dict[str, Any]:
        session = self._client.session
        if session.ticket is None:
            # If even HANDSHAKE_DONE has not reached us, a ticket may be on its way too.
            return {"resumption": False, "zero_rtt": False} if self._client.confirmed else {}
        call = replace(
            self._first.call,
            session=replace(session, token=b""),  # Knot DNS 3.4 chokes on its own tokens
            options=replace(self._first.call.options, zero_rtt=bool(self._first.exchange)),
            question=self._first.call.question if self._first.exchange else None,
            wants_ticket=False,
        )
        # No retry: a ticket may be good for one use, and a second try would then read as a refusal.
        again = await self._dialer.attempt(call, self._budget, self._turn)
        self._later.append(client := quic_client(again))
        if not client.established and again.undecided:
            return {}
        fields: dict[str, Any] = {"resumption": client.resumed}
        if call.question and not (client.zero_rtt and again.undecided):
            fields["zero_rtt"] = client.zero_rtt and again.exchange is not None
        return fields | ({"new_token": True} if client.new_token else {})

    async def _takes_post_quantum(self) -> bool | None:
        # The other groups stay on offer, so that a server without it asks for one and need not fall silent.
        # Silence is therefore no answer, and gets a whole timeout.
        call = replace(self._handshake(key_group=POST_QUANTUM), options=self._first.call.options)
        attempt = await self._dialer.attempt(call, self._budget, self._turn)
        self._later.append(client := quic_client(attempt))
        if client.established:
            return client.session.key_group == POST_QUANTUM
        return False if attempt.failure is Failure.TLS_ERROR else None

    async def _versions(self) -> list[int]:
        client = self._client
        if client.offered_versions is not None:
            return [client.version, *client.offered_versions]
        found = [client.version, *client.engine.compatible_versions]
        # Some servers, such as Knot DNS, ignore a version that they lack. Only a handshake tells then.
        for version in (_RESERVED_VERSION, *(v for v in _TRIED_ONE_BY_ONE if v not in found)):
            attempt = await self._dialer.attempt(self._version_call(version), self._budget, self._turn)
            self._later.append(other := quic_client(attempt))
            if other.offered_versions is not None:
                return [*found, *other.offered_versions]
            if other.established:
                found.append(version)
            else:
                self._note_refusal(attempt)
        return found

    async def _alpns(self) -> tuple[str, ...]:
        # The server picks one of those offered, so each connection finds one more or shows that none is left.
        left = [alpn for alpn in DOQ_ALPNS if alpn != self._client.alpn]
        while left:
            call = self._handshake(alpns=tuple(left))
            attempt = await self._dialer.persist(call, self._budget, self._turn)
            self._later.append(quic_client(attempt))
            if not attempt.client.established or attempt.client.alpn not in left:
                self._note_refusal(attempt)
                break
            left.remove(attempt.client.alpn)
        return tuple(alpn for alpn in DOQ_ALPNS if alpn not in left)

    def _note_refusal(self, attempt: Attempt) -> None:
        # Silence is how some servers say no, but only if we waited for long enough.
        silent = attempt.failure is Failure.TIMEOUT and not attempt.client.link.heard
        waited = attempt.client.started is not None and attempt.client.options.timeout >= self._patience
        self._exhaustive &= not attempt.undecided or (silent and waited)

    @property
    def _patience(self) -> float:
        """How long silence must last to mean no."""
        assert self._client.established and self._client.started
        handshake = self._client.established.time - self._client.started
        timeout = self._first.call.options.timeout
        return min(timeout, max(0.4, timeout / 10, 6 * handshake))

    def _version_call(self, version: int) -> Call:
        call = self._handshake(quic_version=version, alpns=None)
        return replace(call, options=replace(call.options, follow_versions=False))

    def _handshake(self, **changes: Any) -> Call:
        session = replace(self._client.session, ticket=None, token=b"", **changes)
        options = replace(self._first.call.options, patience=self._patience)
        return replace(self._first.call, session=session, options=options, question=None, wants_ticket=False)


def _named(versions: Iterable[int]) -> tuple[str, ...]:
    """Those that we speak in our order of preference, then the others."""
    listed = dict.fromkeys(version for version in versions if version and not is_grease(version))
    ordered = [v for v in VERSIONS if v in listed] + [v for v in listed if v not in VERSIONS]
    return tuple(map(version_name, ordered[:64]))
