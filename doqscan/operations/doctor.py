"""Checks whether this machine is ready to scan. It sends nothing and changes nothing."""

import os
import resource
import shutil
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from blocklists.addresses import Address
from blocklists.errors import DoqscanError
from blocklists.origin import parse_sources, require_own
from blocklists.reserved import RESERVED
from doqscan.campaigns.pages.programs import Missing, find_browser, find_driver, find_selenium
from doqscan.inventory.database import open_inventory
from doqscan.inventory.migrations import pending_changes
from doqscan.inventory.server.programs import programs
from doqscan.inventory.urls import read_url
from doqscan.location import Location
from scanner.network import conntrack
from scanner.network.paths import SCOUT_PRIVILEGE, packet_socket_permitted, raw_socket_permitted
from scanner.network.routes import Route, Router, read_link
from scanner.network.sockets import RECEIVE_BUFFER, enlarge_receive_buffer

OK, WARNING, FAILED = "ok", "warning", "failed"

_OPEN_FILES = 8192
_FREE_BYTES = 10**9
_REPLY_COST = 2304  # bytes of buffer that the kernel charges for a full-size reply
_REPLY_SHARE = 0.05  # of probes: several times what the internet answers


@dataclass(frozen=True)
class Check:
    check: str
    status: str
    detail: str
    remedy: str | None = None


async def examine(
    location: Location,
    rate: float,
    ports: tuple[int, ...],
    sender: str,
    browser: str | None = None,
    scout: bool = False,
    source_ip: Sequence[str] = (),
) -> list[Check]:
    """For a scan of these ports at `rate` probes a second, which may be infinite. A scout sends SYNs."""
    protocol = "tcp" if scout else "udp"
    uplinks = {version: _uplink(version) for version in (4, 6)}
    framed = sender != "udp" and packet_socket_permitted() and _has_ethernet_gateway(uplinks[4])
    return [
        _privileges(sender, scout),
        *_routes(uplinks),
        *_source_addresses(parse_sources(source_ip), uplinks),
        _open_files(),
        _receive_buffer(rate),
        check_tracking(conntrack.read_table(protocol=protocol), rate, ports, framed, protocol),
        _disk(location.home),
        await _database(location),
        *check_database_tls(location),
        *check_browser(browser),
    ]


def _privileges(sender: str, scout: bool) -> Check:
    if scout and not raw_socket_permitted():
        return Check("privileges", FAILED, "no raw sockets, which --scout needs", SCOUT_PRIVILEGE)
    if packet_socket_permitted():
        return Check("privileges", OK, "packet sockets are permitted")
    status = {"udp": OK, "auto": WARNING, "packet": FAILED}[sender]
    detail = "no packet sockets, so scans take the slower UDP path, and --scout cannot run"
    return Check("privileges", status, detail, None if status == OK else "run as root, or with CAP_NET_RAW")


def _uplink(version: int, sources: Mapping[int, Address] | None = None) -> Route | None:
    """The route that most public addresses take."""
    with Router(sources=sources) as router:
        routes = router.partition(~RESERVED, version)
    remote = [route for route in routes if route.kind == "remote"]
    return max(remote, key=lambda route: routes[route].size, default=None)


def _has_ethernet_gateway(route: Route | None) -> bool:
    link = read_link(route.interface) if route and route.interface else None
    return bool(route and route.gateway and link and link.mac)


def _routes(uplinks: dict[int, Route | None]) -> Iterator[Check]:
    for version, route in uplinks.items():
        name = f"ipv{version} route"
        link = read_link(route.interface) if route and route.interface else None
        if route is None or link is None:
            yield Check(name, WARNING, f"none: public IPv{version} targets cannot be reached")
        elif not link.up:
            yield Check(name, WARNING, f"the link {route.interface} is down")
        else:
            detail = f"{route.interface}, from {route.source}" + (
                f", via {route.gateway}" if route.gateway else ""
            )
            yield Check(name, OK, detail + ("" if link.mac else "; no Ethernet headers, so UDP is used"))


def _source_addresses(sources: Mapping[int, Address], uplinks: dict[int, Route | None]) -> Iterator[Check]:
    for version, uplink in uplinks.items() if sources else ():
        name = f"ipv{version} source"
        if not (source := sources.get(version)):
            if uplink:
                yield Check(name, WARNING, f"none, so nothing is sent over IPv{version}", "give another -S")
            continue
        try:
            require_own(source)
        except DoqscanError:
            yield Check(
                name, FAILED, f"no connection can leave from {source}", "pick one that `ip address` lists"
            )
            continue
        if route := _uplink(version, sources):
            yield Check(name, OK, f"everything leaves from {source}, through {route.interface}")
        else:
            yield Check(name, WARNING, f"{source} is this machine's, but reaches no public address")


def _open_files() -> Check:
    _, limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit == resource.RLIM_INFINITY or limit >= _OPEN_FILES:
        return Check("open files", OK, f"the limit is {limit:,}")
    detail = f"the limit of {limit:,} holds back the verifier's --concurrency"
    return Check(
        "open files", WARNING, detail, f"raise `ulimit -Hn`, or the unit's LimitNOFILE, to {_OPEN_FILES}"
    )


def _receive_buffer(rate: float) -> Check:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as unused:
        granted = enlarge_receive_buffer(unused)
    replies = 2 * granted // _REPLY_COST
    detail = f"room for {replies:,} replies"
    if granted >= RECEIVE_BUFFER or replies >= rate * _REPLY_SHARE:  # a second's worth
        return Check("receive buffer", OK, detail)
    remedy = f"sysctl -w net.core.rmem_max={RECEIVE_BUFFER}"
    return Check("receive buffer", WARNING, detail + ", which a short stall would overflow", remedy)


def check_tracking(
    table: conntrack.Table | None, rate: float, ports: tuple[int, ...], framed: bool, protocol: str = "udp"
) -> Check:
    name = "connection tracking"
    if table is None:
        return Check(name, OK, "not loaded")
    limit = f"{table.used:,} of {table.size:,} entries used; "
    limit += f"it would fill up at {table.max_rate():,.0f} probes a second"
    if framed:
        return Check(name, OK, f"{limit} over {protocol.upper()}, but the packet socket bypasses it")
    if rate <= table.max_rate():
        return Check(name, OK, limit)
    return Check(name, WARNING, limit + ", and then drop packets", conntrack.notrack_command(ports, protocol))


def _disk(home: Path) -> Check:
    existing = next(folder for folder in (home, *home.parents) if os.path.exists(folder))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        return Check(
            "disk", FAILED, f"cannot write to {existing}", "set DOQSCAN_HOME to a folder of your own"
        )
    free = shutil.disk_usage(existing).free
    return Check("disk", OK if free >= _FREE_BYTES else WARNING, f"{free / 1e9:,.1f} GB free for {home}")


def check_browser(browser: str | None) -> Iterator[Check]:
    """Only `pages` needs these, so a machine without them has not failed."""
    finders: dict[str, Callable[[], str]] = {
        "selenium": find_selenium,
        "browser": lambda: find_browser(browser),
        "browser driver": lambda: find_driver(browser),
    }
    for name, find in finders.items():
        try:
            yield Check(name, OK, find())
        except Missing as missing:
            yield Check(name, WARNING, missing.what, missing.remedy)


def check_database_tls(location: Location) -> Iterator[Check]:
    with suppress(DoqscanError):  # the check of the database has named the fault
        if location.url and read_url(location.url).is_open_to_impostors:
            detail = "the server's certificate is not checked, and whoever poses as it decides what is sent"
            yield Check("database TLS", WARNING, detail, "add sslmode=verify-full and sslrootcert to the URL")


async def _database(location: Location) -> Check:
    try:
        if not location.exists():
            programs()
            return Check("database", OK, "none yet; the first `doqscan run` creates the embedded one")
        async with (
            open_inventory(location, create=False, migrated=False) as inventory,
            inventory.pool.acquire() as connection,
        ):
            pending = await pending_changes(connection)
            major = connection.get_server_version().major
    except DoqscanError as error:
        return Check("database", FAILED, str(error), "nothing is sent until its opt-outs can be read")
    schema = "the schema will be upgraded on first use" if pending else "the schema is current"
    return Check("database", OK, f"{'external' if location.url else 'embedded'} Postgres {major}; {schema}")
