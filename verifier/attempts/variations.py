"""Finds how a server wants to be asked: with a name, without ALPN, by GET, in the other framing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from verifier.attempts.single import Attempt, Budget, Call, Dialer
from verifier.attempts.turns import Turn
from verifier.certificates.chain import Authorities, names_to_try
from verifier.clients import Session
from verifier.record import Failure, Framing, Stage, Status

_MAX_ATTEMPTS = 10
REJECTIONS = (Failure.TLS_ERROR, Failure.CLOSED, Failure.HTTP_ERROR)
# How a server that wants its name may turn a query away, once it has taken the handshake without one.
_TURNING_AWAY = ("SERVFAIL", "REFUSED")


async def search(
    dialer: Dialer, calls: Sequence[Call], budget: Budget, turn: Turn | None = None, hasty: bool = False
) -> Attempt:
    """Tries the calls and their variations until one is answered. Returns the attempt that got furthest."""
    queue, seen = list(calls), set(calls)
    best: Attempt | None = None
    repeated: set[Failure | None] = set()
    for _ in range(_MAX_ATTEMPTS):
        attempt = await dialer.attempt(queue.pop(0), budget, turn)
        best = _better(best, attempt)
        if (_satisfies(attempt) and not _turned_away(attempt)) or attempt.failure is Failure.LOCAL_ERROR:
            break
        if _satisfies(attempt):  # it has understood the query, so only a name is still worth trying
            queue = [call for call in queue if _is_same_but_for_name(call, attempt.call)]
        for session in _variations(attempt, may_name=dialer.settings.sni is None):
            if (call := replace(attempt.call, session=session)) not in seen:
                seen.add(call)
                queue.append(call)
        if _may_pass(attempt, hasty) and attempt.failure not in repeated:
            repeated.add(attempt.failure)
            # A server that ignored or dropped a query may want it otherwise. Outside DoQ, loss is likelier.
            lost = attempt.failure is Failure.TIMEOUT and attempt.call.protocol != "doq"
            queue.insert(0 if lost else len(queue), attempt.call)
        if not queue or budget.left <= 0:
            break
    assert best is not None
    return best


def needs_name(attempt: Attempt) -> bool:
    """Whether a name from elsewhere on the host might help."""
    rejected = attempt.failure in REJECTIONS and attempt.client.encrypted
    return rejected and not attempt.call.session.server_name


def with_names(attempt: Attempt, names: Sequence[str]) -> list[Call]:
    """The attempt's call under each name, but for those in its own certificate, which have been tried."""
    call, untried = attempt.call, [name for name in dict.fromkeys(names) if name not in names_in(attempt)]
    return [replace(call, session=replace(call.session, server_name=name)) for name in untried[:3]]


def names_in(attempt: Attempt) -> tuple[str, ...]:
    return names_to_try(attempt.client.chain[0]) if attempt.client.chain else ()


def verdict(attempt: Attempt, authorities: Authorities) -> dict[str, Any]:
    """The fields of a `Verdict`."""
    client, name = attempt.client, attempt.call.session.server_name if attempt.client.encrypted else None
    return {
        "status": attempt.status,
        "failure": attempt.failure,
        "stage": attempt.error and attempt.error.stage,
        "detail": attempt.error and attempt.error.detail,
        "rcode": attempt.rcode,
        "server_name": name,
        "alpn": client.alpn if client.established else None,
        "certificate": authorities.describe(client.chain, client.endpoint.ip, name),
    }


def _better(best: Attempt | None, attempt: Attempt) -> Attempt:
    if best is None or attempt.status.rank > best.status.rank:
        return attempt
    if attempt.status.rank < best.status.rank:
        return best
    if _satisfies(best):
        return attempt if _turned_away(best) and _satisfies(attempt) and not _turned_away(attempt) else best
    retry_said_more = best.failure is Failure.TIMEOUT and attempt.call == best.call
    unfinished = attempt.failure is Failure.LOCAL_ERROR and best.status is Status.FAILED
    return attempt if retry_said_more or unfinished or _satisfies(attempt) else best


def _satisfies(attempt: Attempt) -> bool:
    if attempt.exchange is None:
        return False
    # That is also what a DoQ server says to a query in the wrong framing.
    return attempt.call.protocol != "doq" or attempt.rcode != "FORMERR"


def _may_pass(attempt: Attempt, hasty: bool) -> bool:
    """A busy server resets a stream, turns a connection away or fails to resolve, and answers the next."""
    if attempt.failure is Failure.TIMEOUT:
        return bool(attempt.client.established) or not hasty
    if attempt.failure is Failure.CLOSED:
        return bool(attempt.client.established) or attempt.call.protocol == "doq"
    return attempt.rcode == "SERVFAIL"


def _turned_away(attempt: Attempt) -> bool:
    return attempt.rcode in _TURNING_AWAY


def _is_same_but_for_name(call: Call, other: Call) -> bool:
    renamed = replace(call, session=replace(call.session, server_name=other.session.server_name))
    return renamed == other and call != other


def _variations(attempt: Attempt, may_name: bool) -> Iterator[Session]:
    protocol, failure, client = attempt.call.protocol, attempt.failure, attempt.client
    session = attempt.call.session
    stage = attempt.error.stage if attempt.error else Stage.QUERY
    over_http = protocol in ("doh", "doh3")
    if protocol == "doq" and stage is Stage.QUERY and session.framing is None and not _satisfies(attempt):
        other = Framing.UNPREFIXED if client.session.framing is Framing.PREFIXED else Framing.PREFIXED
        yield replace(session, framing=other)
    if protocol in ("dot", "doh") and stage is Stage.HANDSHAKE and failure is not Failure.TIMEOUT:
        yield replace(session, alpns=())
    rejected = failure in REJECTIONS or (over_http and failure is Failure.BAD_RESPONSE)
    if over_http and rejected and stage is Stage.QUERY:
        yield replace(session, method="GET")
    ignored = failure is Failure.TIMEOUT and stage is Stage.QUERY
    if may_name and (rejected or (not session.server_name and (ignored or _turned_away(attempt)))):
        yield from (replace(session, server_name=name) for name in names_in(attempt))
    if client.http_version == "2" and failure in (Failure.CLOSED, Failure.BAD_RESPONSE, Failure.TIMEOUT):
        yield replace(session, alpns=("http/1.1",))
