"""SOCKS5 (RFC 1928), with the user and password of RFC 1929."""

from ipaddress import ip_address

from blocklists.addresses import unmapped
from doqscan.campaigns.queries.proxies.proxy import NoUdp, Proxy, ProxyTrouble, Unusable
from verifier.clients.link import TcpLink
from verifier.record import Endpoint

_VERSION, _LOGIN_VERSION = 5, 1
_NO_LOGIN, _LOGIN, _NO_METHOD = 0, 2, 0xFF
_CONNECT, _ASSOCIATE = 1, 3
_IPV4, _NAME, _IPV6 = 1, 3, 4
_ADDRESS_BYTES = {_IPV4: 4, _IPV6: 16}
_WHOLE_DATAGRAM = bytes(3)  # two reserved bytes, and fragment number 0
_NOT_ALLOWED, _NO_SUCH_COMMAND = 2, 7
_REFUSALS = {
    1: "general failure",
    _NOT_ALLOWED: "not allowed by its rules",
    3: "network unreachable",
    4: "host unreachable",
    5: "connection refused",
    6: "TTL expired",
    _NO_SUCH_COMMAND: "command not supported",
    8: "address type not supported",
}
_NONSENSE = "the proxy's reply is not SOCKS5"


async def log_in(link: TcpLink, proxy: Proxy) -> None:
    methods = [_NO_LOGIN, _LOGIN] if proxy.login else [_NO_LOGIN]
    await link.send(bytes([_VERSION, len(methods), *methods]))
    version, method = await _read_pair(link)
    if version != _VERSION or method not in (_NO_LOGIN, _LOGIN, _NO_METHOD):
        raise Unusable(_NONSENSE)
    if method == _NO_LOGIN:
        return
    if proxy.login is None:
        raise Unusable("the proxy wants a user and password, or does not serve our address")
    if method == _NO_METHOD:
        raise Unusable("the proxy accepts none of our ways to log in")
    await link.send(bytes([_LOGIN_VERSION]) + b"".join(bytes([len(part)]) + part for part in proxy.login))
    if (await _read_pair(link))[1]:
        raise Unusable("the proxy rejects the password")


async def connect(link: TcpLink, target: Endpoint) -> None:
    code, _ = await _request(link, _CONNECT, target)
    if code:
        raise _refusal(code)


async def associate(link: TcpLink, proxy: Endpoint) -> Endpoint:
    """Where to send datagrams, for as long as `link` stays open."""
    # Behind a NAT we cannot know what address the proxy will see, and zeros say so.
    code, relay = await _request(link, _ASSOCIATE, Endpoint(type(proxy.ip)(0), 0))
    if code in (_NOT_ALLOWED, _NO_SUCH_COMMAND):
        raise NoUdp(f"the proxy does not carry UDP ({_REFUSALS[code]})")
    if code:
        raise _refusal(code)
    if relay is None or not relay.port:
        raise NoUdp("the proxy gives no address and port for its UDP relay")
    return relay._replace(ip=proxy.ip) if relay.ip.is_unspecified else relay


def wrap(target: Endpoint, datagram: bytes) -> bytes:
    return _WHOLE_DATAGRAM + _encode(target) + datagram


def unwrap(target: Endpoint, packet: bytes) -> bytes | None:
    """The datagram, if it is a whole one from the target."""
    size = _length(packet)
    if not packet.startswith(_WHOLE_DATAGRAM) or size is None or size > len(packet):
        return None
    return packet[size:] if _decode(packet[:size]) == target else None


async def _request(link: TcpLink, command: int, endpoint: Endpoint) -> tuple[int, Endpoint | None]:
    await link.send(bytes([_VERSION, command, 0]) + _encode(endpoint))
    reply = await _read(link, b"", 2)
    if reply[0] != _VERSION:
        raise Unusable(_NONSENSE)
    if reply[1]:
        return reply[1], None
    reply = await _read(link, reply, 5)
    if (size := _length(reply)) is None:
        raise Unusable(_NONSENSE)
    if len(reply := await _read(link, reply, size)) > size:
        raise ProxyTrouble("the tunnel held data before we had sent any")
    return 0, _decode(reply)


async def _read_pair(link: TcpLink) -> bytes:
    if len(pair := await _read(link, b"", 2)) > 2:
        raise Unusable(_NONSENSE)
    return pair


async def _read(link: TcpLink, data: bytes, at_least: int) -> bytes:
    while len(data) < at_least:
        if not (more := await link.receive()):
            raise ProxyTrouble("the proxy closed the connection without opening a tunnel")
        data += more
    return data


def _refusal(code: int) -> ProxyTrouble:
    return ProxyTrouble(f"the proxy opened no tunnel ({_REFUSALS.get(code, f'code {code}')})")


def _encode(endpoint: Endpoint) -> bytes:
    kind = _IPV4 if endpoint.ip.version == 4 else _IPV6
    return bytes([kind]) + endpoint.ip.packed + endpoint.port.to_bytes(2)


def _length(message: bytes) -> int | None:
    """Of a reply or a datagram's header. Both are three bytes, a kind of address, the address and a port."""
    if len(message) < 5:
        return None
    address = 1 + message[4] if message[3] == _NAME else _ADDRESS_BYTES.get(message[3])
    return None if address is None else 6 + address


def _decode(message: bytes) -> Endpoint | None:
    if message[3] == _NAME:  # we look up no name that a stranger gives us
        return None
    return Endpoint(unmapped(ip_address(message[4:-2])), int.from_bytes(message[-2:]))
