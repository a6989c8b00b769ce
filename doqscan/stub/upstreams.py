"""Turns what the user named (URLs, stamps, files, a saved set) into upstreams with an address each."""

import asyncio
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.text import FileName
from doqscan.formats.servers import SCHEMES, Server, parse_server
from doqscan.formats.upstream_lists import NO_DOMAINS, read_upstream_servers
from doqscan.lookup import Lookup, Unresolved
from verifier.record import Endpoint, Framing
from verifier.text import is_hostname

log = logging.getLogger(__name__)

MAX_UPSTREAMS = 4096
_SCHEME_OF = {protocol: scheme for scheme, (protocol, _) in SCHEMES.items()}
_USUAL_PATH = "/dns-query"


@dataclass(frozen=True)
class Upstream:
    label: str  # its URL. Pins go by it, so they last when a name gets another address
    server: Server
    framing: Framing | None = None

    @property
    def protocol(self) -> str:
        return self.server.protocol or "do53_udp"  # as dnsproxy reads a bare address

    @property
    def path(self) -> str:
        return self.server.path or _USUAL_PATH

    @property
    def endpoint(self) -> Endpoint:
        """Once it is `located`."""
        assert self.server.ip is not None and self.server.port is not None
        return Endpoint(self.server.ip, self.server.port)


def _upstream(server: Server, framing: Framing | None = None) -> Upstream:
    scheme = _SCHEME_OF[server.protocol or "do53_udp"]
    port = server.port or SCHEMES[scheme][1]
    host = Endpoint(server.ip, port) if server.ip else f"{server.name}:{port}"
    path = server.path or _USUAL_PATH if scheme in ("https", "h3") else ""
    name = f"#{server.name}" if server.ip and server.name else ""
    return Upstream(f"{scheme}://{host}{path}{name}", replace(server, port=port), framing)


def parse_upstream(text: str) -> Upstream:
    if text.startswith("[/"):
        raise InputError(NO_DOMAINS)
    return _upstream(parse_server(text))


def read_upstreams(path: FileName, column: str | None = None) -> Iterator[Upstream]:
    return map(_upstream, read_upstream_servers(path, MAX_UPSTREAMS, column))


def saved_upstreams(resolvers: Iterable[Mapping[str, Any]]) -> Iterator[Upstream]:
    """From the rows of a saved set: over DoQ, and asked in the way that verification found to work."""
    for row in resolvers:
        record = row["record"]
        framing = Framing(record["framing"]) if record.get("framing") in tuple(Framing) else None
        yield _upstream(Server(row["ip"], row["port"], _name_in(record), "doq"), framing)


def _name_in(record: Mapping[str, Any]) -> str | None:
    certificate = record.get("certificate") or {}
    offered = [] if certificate.get("valid_for_address") else certificate.get("names") or []
    concrete = [re.sub(r"^\*", "dns", name) for name in sorted(offered, key=lambda name: name[:1] == "*")]
    names = [record.get("server_name") or "", *concrete]
    return next((name.lower() for name in names if is_hostname(name)), None)


async def located(upstreams: Sequence[Upstream], gate: Gate, lookup: Lookup) -> list[Upstream]:
    """Each with an address: for a name, its first that the gate allows. A name without any is left out."""

    async def locate(upstream: Upstream) -> Upstream | None:
        if upstream.server.ip is not None:
            return upstream
        try:
            addresses = await lookup.addresses(upstream.server.name or "")
        except Unresolved as error:
            log.warning("%s is left out: %s", upstream.label, error)
            return None
        ip = next(filter(gate.allows, addresses), addresses[0])
        return replace(upstream, server=replace(upstream.server, ip=ip))

    return [upstream for upstream in await asyncio.gather(*map(locate, upstreams)) if upstream]
