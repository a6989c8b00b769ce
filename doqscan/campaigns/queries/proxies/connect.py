"""HTTP's CONNECT (RFC 9110 section 9.3.6), and the timing headers that some proxies answer it with."""

import base64
import re
from collections.abc import Iterable
from typing import NamedTuple

import h11

from doqscan.campaigns.queries.proxies.proxy import Proxy, ProxyTrouble, Unusable
from verifier.clients.link import TcpLink

_TIMELINE = re.compile(rb"x-[a-z0-9]+(-tun)?-timeline")
_STEP = re.compile(rb"\s*(?:[\w.]+-)*([\w.]+)\s*:\s*(\d{1,7}(?:\.\d+)?)\s*")
# The proxy's wait for its exit: it spans the way there and the exit's steps, and is not the proxy's own time.
_WAIT_FOR_EXIT = b"p2p_conn"


class Timeline(NamedTuple):
    """What a proxy says about opening a tunnel, in seconds."""

    own: float = 0.0
    dns: float | None = None  # the exit's look-up
    connect: float | None = None  # the exit's TCP handshake


class Reply(NamedTuple):
    status: int
    timeline: Timeline


async def ask(link: TcpLink, proxy: Proxy, authority: str) -> Reply:
    """Asks for a tunnel to `host:port`."""
    http = h11.Connection(h11.CLIENT)
    headers = [(b"Host", authority.encode())]
    if proxy.login:
        headers.append((b"Proxy-Authorization", b"Basic " + base64.b64encode(b":".join(proxy.login))))
    await link.send(http.send(h11.Request(method="CONNECT", target=authority, headers=headers)))
    http.send(h11.EndOfMessage())
    try:
        while not isinstance(event := http.next_event(), h11.Response):
            if event is h11.NEED_DATA:
                if not (data := await link.receive()):
                    raise ProxyTrouble("the proxy closed the connection without opening a tunnel")
                http.receive_data(data)
    except h11.RemoteProtocolError:
        raise Unusable("the proxy's reply is not HTTP") from None
    if http.their_state is h11.SWITCHED_PROTOCOL and http.trailing_data[0]:
        raise ProxyTrouble("the tunnel held data before we had sent any")
    return Reply(event.status_code, read_timeline(event.headers))


def require_open(reply: Reply, proxy: Proxy) -> None:
    if reply.status in (401, 407):
        raise Unusable(f"the proxy {'rejects the' if proxy.login else 'wants a user and'} password")
    if not 200 <= reply.status < 300:
        raise ProxyTrouble(f"the proxy opened no tunnel (HTTP status {reply.status})")


def read_timeline(headers: Iterable[tuple[bytes, bytes]]) -> Timeline:
    """From headers such as `x-luminati-timeline: z1-init:0,auth:83`, with their names in lower case."""
    own, at_exit = 0.0, dict[bytes, float]()
    for name, value in headers:
        if not (kind := _TIMELINE.fullmatch(name)):
            continue
        for text in filter(bytes.strip, value.lower().split(b",")):
            if not (found := _STEP.fullmatch(text)):
                raise ProxyTrouble("the proxy's timing headers cannot be read")
            step, seconds = found[1], float(found[2]) / 1000
            if kind[1] and step in (b"dns", b"connect"):
                at_exit[step] = seconds
            elif step != _WAIT_FOR_EXIT:
                own += seconds
    return Timeline(own, at_exit.get(b"dns"), at_exit.get(b"connect"))
