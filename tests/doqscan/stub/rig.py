"""A stub in the test's own event loop, with upstreams whose every move the test decides."""

import asyncio
import socket
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

import dns.asyncquery
import dns.message
import dns.rcode

from blocklists.gate import Gate
from doqscan.stub.service import serving
from doqscan.stub.settings import StubSettings
from doqscan.stub.upstreams import parse_upstream
from tests.verifier.servers import answer_to, endpoint, listening


@dataclass
class Scripted(asyncio.DatagramProtocol):
    """Do53 over UDP. `reply` maps a query's bytes to a message, or to None."""

    delay: float = 0.0
    reply: object = answer_to
    queries: list = field(default_factory=list)

    def connection_made(self, transport):
        self.transport = transport
        self.url = "udp://{}:{}".format(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, address):
        self.queries.append(dns.message.from_wire(data))
        if (response := self.reply(data)) is not None:
            wire = response.to_wire(max_size=65535)
            asyncio.get_running_loop().call_later(self.delay, self._send, wire, address)

    def _send(self, wire, address):
        if not self.transport.is_closing():
            self.transport.sendto(wire, address)

    @property
    def names(self):
        return [query.question[0].name.to_text(omit_final_dot=True) for query in self.queries]


def silent(wire):
    return None


def failing(wire, rcode=dns.rcode.SERVFAIL):
    response = dns.message.make_response(dns.message.from_wire(wire))
    response.set_rcode(rcode)
    return response


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@asynccontextmanager
async def upstreams(*servers):
    async with AsyncExitStack() as stack:
        for number, server in enumerate(servers, 1):
            await stack.enter_async_context(listening(server, f"127.0.8.{number}"))
        yield servers


@dataclass
class Stub:
    resolver: object
    port: int

    @property
    def standings(self):
        return self.resolver.upstreams.policy.upstreams

    async def ask(self, name, rdtype="A", over=dns.asyncquery.udp, **details):
        return await over(dns.message.make_query(name, rdtype, **details), "127.0.0.1", 20, self.port)

    async def address_of(self, name, **details):
        return (await self.ask(name, **details)).resolve_chaining().answer[0].address


@asynccontextmanager
async def stub(home, servers, *, gate=None, ip="127.0.0.1", **settings):
    """`servers` are URLs, or have one."""
    named, port = [parse_upstream(getattr(server, "url", server)) for server in servers], free_port()
    with gate or Gate(allow_reserved=True) as gate:
        settings = StubSettings(listen=[endpoint(ip, port)], **settings)
        async with serving(settings, named, gate, home / "stub" / "pins") as resolver:
            yield Stub(resolver, port)
