"""The checks that send what RFC 9250 calls a protocol error. They are for one's own servers alone."""

from collections.abc import Callable

from verifier.conformance.findings import Outcome, passed, skipped, warned
from verifier.conformance.server import Server
from verifier.conformance.witness import Witness
from verifier.messages import prefixed
from verifier.record import Framing

_PROTOCOL_ERROR = 2
_REMEDY = "Ask the server's authors to close with DOQ_PROTOCOL_ERROR."


async def nonzero_id(server: Server) -> Outcome:
    wire = server.query(ident=0x4242).wire
    return await _provoke(server, "a query whose ID is not 0", lambda client: client.framed(wire))


async def keepalive(server: Server) -> Outcome:
    wire = server.query(keepalive=True).wire
    return await _provoke(server, "a query with edns-tcp-keepalive", lambda client: client.framed(wire))


async def short_message(server: Server) -> Outcome:
    if server.first.client.session.framing is Framing.UNPREFIXED:
        return skipped("the server takes no length prefix")
    data = prefixed(server.query().wire + bytes(16))[:-16]
    return await _provoke(server, "a query that is shorter than its prefix says", lambda _: data)


async def second_query(server: Server) -> Outcome:
    wire = server.query().wire
    return await _provoke(server, "a stream with two queries", lambda client: 2 * client.framed(wire))


async def _provoke(server: Server, what: str, data: Callable[[Witness], bytes]) -> Outcome:
    async def send(client: Witness) -> Outcome | None:
        stream = client.send(data(client))
        await client.watch(lambda: bool(stream.data) or stream.over, server.patience)
        ending = client.engine.ending if client.engine.closed_by_peer else None
        if stream.data:
            return warned(f"{what} is answered", _REMEDY)
        if stream.reset is not None:
            return passed(f"{what} is reset, with code {stream.reset}")
        if ending and (ending.error_code, ending.frame_type) == (_PROTOCOL_ERROR, None):
            return passed(f"{what} gets DOQ_PROTOCOL_ERROR")
        if ending:  # the RFC lets a server abandon the connection, which is no better than this
            return passed(f"{what} ends the connection, with code {ending.error_code:#x}")
        return passed(f"{what} is abandoned") if stream.ended else None

    if outcome := await server.talk(send):
        return outcome
    # Silence counts only over a path that works.
    if await server.talk(lambda client: client.answered(client.ask(server.query()))):
        return passed(f"{what} gets no answer")
    return skipped(f"{what} got no answer, and neither did a proper query", doubtful=True)
