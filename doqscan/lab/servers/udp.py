"""Serves the UDP services that keep no state: Do53, and the decoys on DoQ ports."""

import asyncio
import random
from collections.abc import Callable
from typing import Any, cast

from doqscan.lab.hosts import Fault, Host, Service
from doqscan.lab.servers import answers
from doqscan.lab.servers.negotiation import negotiate_in_circles

DNS_HEADER_BYTES = 12

Reply = Callable[[Host, bytes], bytes | None]


def do53(host: Host, datagram: bytes) -> bytes | None:
    if host.fault in (Fault.MUTE, Fault.DRIP, Fault.ENDLESS, Fault.RESET) or len(datagram) < DNS_HEADER_BYTES:
        return None
    query = answers.parse(datagram)
    return answers.format_error(datagram) if query is None else answers.respond(host, query)


DECOYS: dict[Service, Reply] = {
    Service.ECHO: lambda _, datagram: datagram,
    Service.PLAIN_DNS: do53,
    Service.SILENT: lambda _, datagram: None,
    Service.NOISE: lambda _, datagram: random.Random(datagram).randbytes(len(datagram)),
    Service.VERSION_LOOP: lambda _, datagram: negotiate_in_circles(datagram),
}


class DatagramService(asyncio.DatagramProtocol):
    """Sends at most one datagram for each that it gets."""

    def __init__(self, host: Host, reply: Reply) -> None:
        self._host = host
        self._reply = reply

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if reply := self._reply(self._host, data):
            self._transport.sendto(reply, addr)


class CdnService(asyncio.DatagramProtocol):
    """The CDN's name server: the one host that cares who asks."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if (query := answers.parse(data)) is not None:
            self._transport.sendto(answers.respond_as_cdn(query, addr[0]), addr)
