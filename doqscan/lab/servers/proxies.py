"""Serves HTTP CONNECT and SOCKS5, to loopback addresses only. It shares no code with our client."""

import asyncio
import base64
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from time import monotonic

from blocklists.addresses import Address
from doqscan.lab.proxies import Proxy, Timing

_SUCCEEDED, _REFUSED, _NO_SUCH_COMMAND = 0, 5, 7
_ADDRESS_BYTES = {1: 4, 4: 16}
_AT_ONCE = Timing(0, 0, 0)

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
WayOut = Callable[[int, int], socket.socket]  # makes a socket of a family and kind at the exit


async def listen_as(proxy: Proxy, way_out: WayOut) -> asyncio.Server:
    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        visit = _Visit(proxy, way_out, reader, writer)
        try:
            with suppress(OSError, EOFError, ValueError, KeyError, asyncio.LimitOverrunError):
                await (visit.socks5() if proxy.scheme == "socks5" else visit.http())
        finally:
            writer.close()

    return await asyncio.start_server(serve, proxy.ip, proxy.port)


@dataclass
class _Visit:
    proxy: Proxy
    way_out: WayOut
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def http(self) -> None:
        head = await self.reader.readuntil(b"\r\n\r\n")
        method, authority, _ = head.decode().split(" ", 2)
        if method != "CONNECT":
            return self._status("405 Method Not Allowed")
        if self.proxy.login and base64.b64encode(":".join(self.proxy.login).encode()) not in head.split():
            return self._status("407 Proxy Authentication Required")
        host, _, port = authority.rpartition(":")
        timing = self.proxy.timing or _AT_ONCE
        own = await _spend(timing.own)
        await asyncio.sleep(timing.to_exit)
        try:
            ip = ip_address(host.strip("[]"))
        except ValueError:  # every name resolves, to an address outside the lab
            return self._status("502 Bad Gateway", own, f"dns:{await _spend(timing.dns)}")
        began = monotonic()
        if not (far := await self._connect(ip, int(port))):
            return self._status("502 Bad Gateway")
        self._status("200 OK", own, f"connect:{round(1000 * (monotonic() - began))}")
        return await self._carry(far, timing.to_exit / 2)

    async def socks5(self) -> None:
        read = self.reader.readexactly
        wanted = 2 if self.proxy.login else 0
        if await read(1) != b"\x05" or wanted not in await self._counted():
            return self.writer.write(b"\x05\xff")
        self.writer.write(bytes([5, wanted]))
        if self.proxy.login:
            await read(1)
            wrong = ((await self._counted()).decode(), (await self._counted()).decode()) != self.proxy.login
            self.writer.write(bytes([1, wrong]))
            if wrong:
                return None
        _, command, _, kind = await read(4)
        ip, port = ip_address(await read(_ADDRESS_BYTES[kind])), int.from_bytes(await read(2))
        if command == 3 and self.proxy.udp:
            return await self._relay()
        if command != 1:
            return self._reply(_NO_SUCH_COMMAND)
        if not (far := await self._connect(ip, port)):
            return self._reply(_REFUSED)
        self._reply(_SUCCEEDED)
        return await self._carry(far, 0)

    async def _counted(self) -> bytes:
        return await self.reader.readexactly((await self.reader.readexactly(1))[0])

    def _status(self, status: str, own: int = 0, at_exit: str = "") -> None:
        lines = [f"HTTP/1.1 {status}"]
        if self.proxy.timing and at_exit:
            lines += [
                f"x-luminati-timeline: z1-init:0,auth:{own}",
                f"x-luminati-tun-timeline: init:0,{at_exit}",
            ]
        self.writer.write("\r\n".join([*lines, "", ""]).encode())

    def _reply(self, code: int, port: int = 0) -> None:
        self.writer.write(bytes([5, code]) + b"\0" + _encoded(self.proxy.ip, port))

    async def _connect(self, ip: Address, port: int) -> Streams | None:
        if not ip.is_loopback:
            return None
        far = self.way_out(_family(ip), socket.SOCK_STREAM)
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            await asyncio.get_running_loop().sock_connect(far, (str(ip), port))
        except OSError:
            far.close()
            return None
        return await asyncio.open_connection(sock=far)

    async def _carry(self, far: Streams, delay: float) -> None:
        async def one_way(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with suppress(OSError):
                while data := await reader.read(65536):
                    if delay:
                        asyncio.get_running_loop().call_later(delay, _write_if_open, writer, data)
                    else:
                        _write_if_open(writer, data)
            await asyncio.sleep(delay)
            writer.close()

        await asyncio.gather(one_way(self.reader, far[1]), one_way(far[0], self.writer))

    async def _relay(self) -> None:
        relay = _Relay(self.proxy.ip, self.way_out)
        try:
            self._reply(_SUCCEEDED, relay.port)
            await self.reader.read(1)
        finally:
            relay.close()


class _Relay:
    """One UDP association."""

    def __init__(self, ip: str, way_out: WayOut) -> None:
        self._way_out, self._loop = way_out, asyncio.get_running_loop()
        self._near = socket.socket(_family(ip_address(ip)), socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._near.bind((ip, 0))
        self.port: int = self._near.getsockname()[1]
        self._far: dict[int, socket.socket] = {}
        self._loop.add_reader(self._near, self._outwards)

    def close(self) -> None:
        for each in (self._near, *self._far.values()):
            self._loop.remove_reader(each)
            each.close()

    def _outwards(self) -> None:
        with suppress(OSError, LookupError, ValueError):
            packet, self._client = self._near.recvfrom(65535)
            end = 4 + _ADDRESS_BYTES[packet[3]]
            ip, port = ip_address(packet[4:end]), int.from_bytes(packet[end : end + 2])
            if ip.version not in self._far:
                far = self._far[ip.version] = self._way_out(_family(ip), socket.SOCK_DGRAM)
                self._loop.add_reader(far, self._inwards, far)
            if ip.is_loopback:
                self._far[ip.version].sendto(packet[end + 2 :], (str(ip), port))

    def _inwards(self, far: socket.socket) -> None:
        with suppress(OSError):
            datagram, source = far.recvfrom(65535)
            self._near.sendto(bytes(3) + _encoded(*source[:2]) + datagram, self._client)


async def _spend(seconds: float) -> int:
    """The milliseconds that it really took."""
    began = monotonic()
    await asyncio.sleep(seconds)
    return round(1000 * (monotonic() - began))


def _write_if_open(writer: asyncio.StreamWriter, data: bytes) -> None:
    if not writer.is_closing():
        writer.write(data)


def _family(ip: Address) -> int:
    return socket.AF_INET if ip.version == 4 else socket.AF_INET6


def _encoded(ip: str, port: int) -> bytes:
    packed = ip_address(ip).packed
    return bytes([1 if len(packed) == 4 else 4]) + packed + port.to_bytes(2)
