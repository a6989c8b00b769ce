"""Chooses, for every target, the packet socket or the kernel's routing, or finds that nothing reaches it."""

import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from blocklists.addresses import Address, parse_address
from blocklists.errors import InputError
from blocklists.origin import FAMILIES, lacks_source, parse_sources, source_towards
from blocklists.sets import AddressSet
from blocklists.sources import union
from scanner.errors import ScanError
from scanner.network.routes import Link, Route, Router, read_link
from scanner.probes.kinds import PROBE_SIZE
from scanner.settings import ScanSettings
from scanner.targets.arrays import family

_CARRIER_DELAY = 1.2  # the kernel takes up to a second to show that a link has come up
_LOOPBACK = {4: parse_address("127.0.0.1"), 6: parse_address("::1")}
_ANYWHERE = {4: parse_address("192.0.2.1"), 6: parse_address("ff0e::db8:0:1")}  # only asked for their route
SCOUT_PRIVILEGE = "run as root, or with CAP_NET_RAW (in a systemd unit: AmbientCapabilities=CAP_NET_RAW)"


@dataclass(frozen=True)
class Path:
    """One way out, for targets of one family."""

    version: int
    targets: AddressSet
    interface: str | None = None  # None: the kernel chooses
    source: Address | None = None
    template: bytes | None = None  # the frame's headers; None for a UDP or raw socket
    on_link: bool = False


@dataclass
class Paths:
    paths: list[Path] = field(default_factory=list)
    unroutable: AddressSet = field(default_factory=AddressSet)
    # What must last for the scan to go on: each interface in use, and a target whose route goes through it.
    lifelines: list[tuple[str, Address | None]] = field(default_factory=list)
    interface: str | None = None
    sources: Mapping[int, Address] = field(default_factory=dict)

    def find_break(self) -> str | None:
        """What has failed since the paths were chosen, if anything."""
        for interface, witness in self.lifelines:
            link = read_link(interface)
            if link is None or not link.up:
                return f"the link {interface} is down"
            if witness:
                with Router(self.interface, self.sources) as router:
                    if router.route(witness).kind == "none":
                        return f"the route through {interface} is gone"
        return None


def packet_socket_permitted() -> bool:
    return _opens(socket.AF_PACKET, 0)


def raw_socket_permitted() -> bool:
    return _opens(socket.AF_INET, socket.IPPROTO_RAW)


def _opens(family: int, protocol: int) -> bool:
    try:
        socket.socket(family, socket.SOCK_RAW, protocol).close()
    except OSError:
        return False
    return True


def choose_paths(
    settings: ScanSettings,
    allowed: AddressSet,
    sources: Mapping[int, Address] | None = None,
    dry: bool = False,
) -> Paths:
    """Covers all targets, since exclusions may be lifted, but judges by the allowed ones.

    `sources` are the gate's. With `dry`, the gateway is not asked for its address, and no frame can be sent.
    """
    return _Chooser(settings, allowed, sources or parse_sources(settings.source_ip), dry).choose()


class _Chooser:
    def __init__(
        self, settings: ScanSettings, allowed: AddressSet, sources: Mapping[int, Address], dry: bool
    ) -> None:
        self._settings, self._allowed, self._sources, self._dry = settings, allowed, sources, dry
        # Only a packet socket can send from an address that this machine does not have.
        self._own = {version: source for version, source in sources.items() if _is_own(source)}
        self._chosen = Paths(interface=settings.interface, sources=self._own)
        self._is_up = cache(_comes_up)
        self._why_not_packet = "loopback and this machine's own addresses are out of its reach"

    def choose(self) -> Paths:
        self._check_request()
        with Router(self._settings.interface, self._own) as router:
            for version in self._sources or FAMILIES:
                routes = router.partition(self._settings.targets, version)
                self._add_packet_path(version, routes)
                if version in self._own or not self._sources:
                    self._add_routed_paths(version, routes)
                elif len(family(self._allowed, version)) and not self._has_packet_path(version):
                    raise InputError(
                        f"--source-ip: {self._sources[version]} is not an address of this machine"
                    )
        chosen = self._chosen
        if sum(path.targets.size for path in chosen.paths) < self._settings.targets.size:
            chosen.unroutable = self._settings.targets - union([path.targets for path in chosen.paths])
        self._check_result()
        return chosen

    def _allowed_of(self, targets: AddressSet) -> AddressSet:
        return self._allowed if targets.size == self._settings.targets.size else targets & self._allowed

    def _has_packet_path(self, version: int) -> bool:
        return any(path.template and path.version == version for path in self._chosen.paths)

    def _check_request(self) -> None:
        settings = self._settings
        if settings.scout and not raw_socket_permitted():
            raise ScanError(f"--scout sends raw TCP packets, which this user may not; {SCOUT_PRIVILEGE}")
        if (settings.sender == "packet" or settings.gateway_mac) and not packet_socket_permitted():
            flag = "--sender packet" if settings.sender == "packet" else "--gateway-mac"
            raise ScanError(f"{flag} needs root or CAP_NET_RAW; --sender udp needs no privilege")
        if settings.interface:
            link = read_link(settings.interface)
            if link is None:
                raise InputError(f"--interface: this machine has no interface {settings.interface!r}")
            if not self._is_up(settings.interface):
                raise ScanError(f"the link {settings.interface} is down")
        for version in FAMILIES.keys() - (self._sources or FAMILIES).keys():
            if len(family(self._allowed, version)):
                raise InputError(lacks_source(version))

    def _check_result(self) -> None:
        if not self._allowed:
            return
        if self._chosen.unroutable and not self._allowed - self._chosen.unroutable:
            first = next(self._allowed.addresses())
            raise ScanError(
                f"no target can be reached: there is no working route to {first}, "
                "or it is a broadcast or multicast address"
            )
        if self._settings.sender == "packet" and not any(map(self._has_packet_path, FAMILIES)):
            raise InputError(
                f"--sender packet cannot send to any target: {self._why_not_packet}; use --sender auto"
            )

    def _add_packet_path(self, version: int, routes: dict[Route, AddressSet]) -> None:
        """Takes the targets that it can serve out of `routes`."""
        settings = self._settings
        if settings.sender == "udp" or not packet_socket_permitted():
            return
        served = self._routes_for_frames(routes)
        if not served:
            return
        main = served[0]
        interface = settings.interface or main.interface or ""
        link = read_link(interface)
        source = self._sources.get(version) or main.source or _address_of(interface, version)
        if link is None or link.mac is None:
            self._why_not_packet = f"{interface} has no Ethernet headers"
        elif source is None:
            self._why_not_packet = f"{interface} has no IPv{version} address, and there is no --source-ip"
        else:
            _check_mtu(interface, link, version)
            template = b"dry" if self._dry else self._template(interface, link.mac, source, main)
            targets = union([routes.pop(route) for route in served])
            self._chosen.paths.append(Path(version, targets, interface, source, template))
            self._chosen.lifelines.append((interface, None))

    def _routes_for_frames(self, routes: dict[Route, AddressSet]) -> list[Route]:
        """Those whose targets all go to one MAC address, starting with the one that has most of them."""
        settings = self._settings
        loads = {route: self._allowed_of(targets).size for route, targets in routes.items()}
        ranked = sorted(routes, key=loads.__getitem__, reverse=True)
        remote = [route for route in ranked if route.kind == "remote" and self._is_up(route.interface)]
        if settings.interface and settings.gateway_mac:  # the way out is spelled out, as for ZMap
            kinds = ("none", "local") if settings.sender == "packet" else ("none",)
            served = remote + [route for route in ranked if route.kind in kinds]
        elif settings.gateway_mac:
            served = [route for route in remote if route.interface == remote[0].interface]
        else:
            # An IPv4 route through an IPv6 gateway is left to the kernel.
            served = [r for r in remote if r.gateway and r.source and r.gateway.version == r.source.version][
                :1
            ]
            if remote and not served:
                self._why_not_packet = (
                    f"they are on the link {remote[0].interface} itself, and need --gateway-mac"
                )
        return served if any(loads[route] for route in served) else []

    def _template(self, interface: str, mac: str, source: Address, route: Route) -> bytes:
        from scanner.network import ethernet  # scapy takes longer to import than a small scan takes to send

        gateway_mac = self._settings.gateway_mac
        if not gateway_mac:
            assert route.gateway and route.source
            gateway_mac = ethernet.find_gateway_mac(interface, mac, route.source, route.gateway)
        return ethernet.frame_template(mac, gateway_mac, source)

    def _add_routed_paths(self, version: int, routes: dict[Route, AddressSet]) -> None:
        own = self._own.get(version)
        scout = self._settings.scout  # writes its own headers, so it cannot leave the source to the kernel
        groups: dict[tuple[str | None, Address | None, bool], list[AddressSet]] = {}
        for route, targets in routes.items():
            usual = _LOOPBACK[version] if route.kind == "local" else route.source
            source = own or (usual if scout else None)
            if route.kind == "local":
                groups.setdefault((None, source, False), []).append(targets)
            elif route.kind == "remote" and (source or not scout) and self._is_up(route.interface):
                assert route.interface
                way = self._settings.interface, source, route.gateway is None
                groups.setdefault(way, []).append(targets)
                if probed := self._allowed_of(targets):
                    self._chosen.lifelines.append((route.interface, next(probed.addresses())))
        for (interface, source, on_link), parts in groups.items():
            self._chosen.paths.append(Path(version, union(parts), interface, source, on_link=on_link))


def _comes_up(interface: str | None) -> bool:
    deadline = time.monotonic() + _CARRIER_DELAY
    while (link := read_link(interface or "")) and not link.up and time.monotonic() < deadline:
        time.sleep(0.02)
    return link is not None and link.up


def _is_own(address: Address) -> bool:
    with Router() as router:
        return router.route(address).kind == "local"


def _address_of(interface: str, version: int) -> Address | None:
    """The source address that the kernel would use on this interface."""
    try:
        address = source_towards(_ANYWHERE[version], interface=interface)
    except OSError:
        return None
    return None if address.is_unspecified or address.is_loopback else address


def _check_mtu(interface: str, link: Link, version: int) -> None:
    needed = PROBE_SIZE + 8 + (20 if version == 4 else 40)
    if link.mtu < needed:
        raise ScanError(f"{interface} has an MTU of {link.mtu}, and a QUIC probe needs {needed}")
