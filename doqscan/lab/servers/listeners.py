"""Opens the sockets of a host, each with the server for its protocol."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from blocklists.errors import DoqscanError
from doqscan.lab import cdn
from doqscan.lab.hosts import Host, Service, Web
from doqscan.lab.servers import tcp, udp
from doqscan.lab.servers.quic import QuicListener

BACKLOG = 512
RECEIVE_BUFFER = 4 << 20


async def listen(host: Host) -> None:
    """Serves `host` for as long as the event loop runs."""
    for port in host.ports:
        await _udp(host, port, _on_doq_port(host, port))
    if host.kind == cdn.NAME_SERVER.kind:
        await _udp(host, host.do53_port, udp.CdnService())
    if "do53_udp" in host.protocols:
        await _udp(host, host.do53_port, udp.DatagramService(host, udp.do53))
    if "doh3" in host.protocols:
        await _udp(host, host.doh_port, QuicListener(host, host.doh_port, ("h3",)))
    if "do53_tcp" in host.protocols:
        await _tcp(host, host.do53_port, tcp.DnsConnection, None)
    if "dot" in host.protocols:
        await _tcp(host, host.dot_port, tcp.DnsConnection, tcp.tls_context(host, "dot"))
    if "doh" in host.protocols:
        alpns = ("h2", "http/1.1") if host.http2 else ("http/1.1",)
        await _tcp(host, host.doh_port, tcp.HttpConnection, tcp.tls_context(host, *alpns))


def _on_doq_port(host: Host, port: int) -> asyncio.DatagramProtocol:
    if host.service is Service.DOQ:
        return QuicListener(host, port, host.alpns)
    if host.service is Service.HTTP3:
        return QuicListener(replace(host, web=Web.ALWAYS_OK), port, ("h3",))
    return udp.DatagramService(host, udp.DECOYS[host.service])


async def _udp(host: Host, port: int, protocol: asyncio.DatagramProtocol) -> None:
    bound = _bind(host, port, socket.SOCK_DGRAM, socket.IPPROTO_UDP)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: protocol, sock=bound)


async def _tcp(
    host: Host, port: int, protocol: Callable[[Host], asyncio.Protocol], tls: ssl.SSLContext | None
) -> None:
    # asyncio turns Nagle's algorithm off only if the socket names its protocol.
    bound = _bind(host, port, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    if host.fast_open:
        with suppress(OSError):
            bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_FASTOPEN, BACKLOG)
    loop = asyncio.get_running_loop()
    await loop.create_server(partial(protocol, host), sock=bound, ssl=tls, backlog=BACKLOG)


def _bind(host: Host, port: int, kind: int, protocol: int) -> socket.socket:
    bound = socket.socket(socket.AF_INET6 if ":" in host.ip else socket.AF_INET, kind, protocol)
    if kind == socket.SOCK_STREAM:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        bound.bind((host.ip, port))
    except OSError as error:
        raise DoqscanError(f"the lab cannot listen on {host.ip} port {port}: {error.strerror}") from None
    return bound
