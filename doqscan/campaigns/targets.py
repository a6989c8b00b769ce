"""The resolvers to measure, and how each protocol is reached at them."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from blocklists.addresses import Address, unmapped
from blocklists.gate import Gate
from blocklists.reserved import RESERVED
from doqscan.campaigns.settings import CampaignSettings
from scanner.quic import DOQ_PORTS, STANDARD_PORT
from verifier.record import OUR_FAILURES, Endpoint, Status

log = logging.getLogger(__name__)

# From the least set-up to the most.
PROTOCOL_ORDER = ("do53_udp", "do53_tcp", "doq", "doh3", "dot", "doh")
_UNSUPPORTED = (Status.FAILED, Status.HANDSHAKE)


@dataclass(frozen=True)
class Route:
    """Where a protocol is looked for: on the first of the ports that answers."""

    protocol: str
    ports: tuple[int, ...]
    server_name: str | None
    path: str
    own_name: bool = False  # the user gave the name with the target, so no other is tried


@dataclass(frozen=True)
class Target:
    ip: Address
    routes: tuple[Route, ...]

    def routes_json(self) -> list[dict[str, Any]]:
        return [asdict(route) for route in self.routes]

    @classmethod
    def from_json(cls, ip: Address, routes: Iterable[dict[str, Any]]) -> Self:
        loose = (Route(**route) for route in routes)
        return cls(ip, tuple(replace(route, ports=tuple(route.ports)) for route in loose))


def targets_at(
    endpoints: Iterable[Endpoint], settings: CampaignSettings, names: Iterable[tuple[Address, str]] = ()
) -> list[Target]:
    """One target for each address. The ports are those of DoQ. An address's own name wins over `--sni`."""
    ports: dict[Address, list[int]] = {}
    for ip, port in endpoints:
        ports.setdefault(unmapped(ip), []).append(port)
    own = _one_name_each(names)
    return [_target(ip, found, {}, settings, own.get(ip)) for ip, found in ports.items()]


def _one_name_each(names: Iterable[tuple[Address, str]]) -> dict[Address, str]:
    kept: dict[Address, str] = {}
    for ip, name in dict.fromkeys((unmapped(ip), name.lower().removesuffix(".")) for ip, name in names):
        if kept.setdefault(ip, name) != name:
            log.warning("%s is measured once, as %s; measure %s in a campaign of its own", ip, kept[ip], name)
    return kept


def targets_of(resolvers: Iterable[Mapping[str, Any]], settings: CampaignSettings) -> list[Target]:
    """From the rows of a saved set, with the ports, names and paths that verification found."""
    return [
        _target(row["ip"], [row["port"]] if row["port"] else DOQ_PORTS, row["record"], settings)
        for row in resolvers
    ]


def _target(
    ip: Address,
    doq_ports: Iterable[int],
    record: Mapping[str, Any],
    settings: CampaignSettings,
    own_name: str | None = None,
) -> Target:
    dialing, routes = settings.dialing, []
    for protocol in dialing.protocols:
        found = record if protocol == "doq" else (record.get("protocols") or {}).get(protocol) or {}
        if settings.protocols is None and protocol != "doq" and _lacks(found):
            continue
        if protocol == "doq":
            ports = sorted(set(doq_ports), key=lambda port: (port != STANDARD_PORT, -port))
        else:
            ports = [found.get("port") or dialing.port_of(protocol)]
        name = own_name or dialing.sni or found.get("server_name")
        path = found.get("path") or dialing.doh_path
        routes.append(Route(protocol, tuple(ports), name, path, own_name is not None))
    return Target(ip, tuple(routes))


def _lacks(result: Mapping[str, Any]) -> bool:
    return result.get("status") in _UNSUPPORTED and result.get("failure") not in OUR_FAILURES


def allowed(targets: Sequence[Target], gate: Gate) -> list[Target]:
    # While the gate is paused, counting too many is the safe side.
    excluded = gate.current() or ()
    return [target for target in targets if target.ip not in excluded]


def count_public(targets: Sequence[Target]) -> int:
    return sum(target.ip not in RESERVED for target in targets)
