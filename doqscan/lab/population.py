"""Draws the lab's hosts from a seed, and changes them from week to week."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, cycle
from typing import Any

from blocklists.errors import InputError
from doqscan.lab.habits import habits
from doqscan.lab.hosts import DO53, DOX, EVERYTHING, Certificate, Host, Service
from scanner.quic import V1, V2, draft

DEFAULT_HOSTS = 50
MAX_HOSTS = 20_000
# Each week, as shares of the first week's hosts.
LEAVING, JOINING, UPGRADING, MOVING = 0.04, 0.12, 0.02, 0.02

# 127.53.255.0/24 is kept for the misbehaving hosts.
_SUBNETS, _PER_SUBNET = 255, 254
_OPERATORS = [Certificate.of(f"dns.{name}.test") for name in ("alder", "birch", "cedar")]
# The smallest operator of the first week gets most of those who join, and overtakes the others.
_FIRST_WEIGHTS, _LATER_WEIGHTS = (6, 3, 1), (2, 1, 7)
_ODD_CERTIFICATES: dict[str, dict[str, Any]] = {
    "large_certificate": {"large": True},
    "expired": {"expired": True},
}
_DOT = DO53 | {"dot"}

# Hosts are dealt from these two decks in turn, so a small lab has the same mix as a large one.
_PLAIN: list[dict[str, Any]] = [
    {"protocols": DOX},
    {"protocols": _DOT},
    {},
    {"protocols": EVERYTHING, "zero_rtt": True, "new_token": True, "ddr": True, "keepalive": True},
    {"protocols": DO53},
    {"protocols": frozenset({"dot", "doh"}), "zero_rtt": True},
    {"protocols": DOX, "fast_open": True, "keepalive": True},
    {"protocols": frozenset({"dot"}), "new_token": True},
    {"protocols": frozenset({"do53_udp", "dot", "doh", "doh3"})},
    {"protocols": _DOT, "zero_rtt": True, "ddr": True},
    {"protocols": frozenset({"doh"}), "http2": False},
]
_UNUSUAL: dict[str, dict[str, Any]] = {
    "draft_29": {"ports": (784,), "versions": (draft(29),), "alpns": ("doq-i00", "dq"), "answers_zero": True},
    "web_server": {"service": Service.HTTP3, "ports": (8853,)},
    "authoritative": {"recursive": False, "protocols": _DOT, "ignores_reserved": True},
    "three_ports": {"ports": (784, 853, 8853), "protocols": DOX, "answers_zero": True},
    "echo": {"service": Service.ECHO, "ports": (784,)},
    "tls12": {"protocols": DOX, "tls12": True},
    "v2_only": {"versions": (V2,), "protocols": DO53},
    "large_certificate": {"protocols": DOX},
    "plain_dns": {"service": Service.PLAIN_DNS, "protocols": DO53},
    "every_version": {
        "ports": (8853,),
        "versions": (V1, V2, draft(34), draft(32), draft(29)),
        "alpns": ("doq", "doq-i11", "doq-i03", "doq-i02", "dq"),
        "protocols": _DOT,
    },
    "retry": {"retry": True, "new_token": True, "zero_rtt": True, "protocols": DO53},
    "draft_34": {"ports": (8853,), "versions": (draft(34),), "alpns": ("doq-i03",), "protocols": _DOT},
    "ddr_only": {"protocols": DOX, "ddr": True, "dot_port": 8530, "doh_port": 8443, "doh_path": "/resolve"},
    "unprefixed": {"ports": (784, 8853), "alpns": ("doq-i02",), "answers_zero": True},
    "web_server_with_dns": {"service": Service.HTTP3, "protocols": DO53, "answers_zero": True},
    "draft_32": {"ports": (784,), "versions": (draft(32), draft(29)), "alpns": ("doq-i02", "doq-i01")},
    "expired": {"protocols": _DOT},
    "authoritative_8853": {"recursive": False, "ports": (8853,), "protocols": DO53, "ignores_reserved": True},
    "v1_and_v2": {"versions": (V1, V2), "ports": (8853,), "protocols": DOX, "http2": False},
    "no_resumption": {"resumption": False, "ports": (784,)},
}
_IS_PLAIN = (True, False, True, True, False)


def population(hosts: int = DEFAULT_HOSTS, seed: int = 0, week: int = 0) -> list[Host]:
    """`hosts` hosts in week 0. In each later week some leave, more join, and a few move or are upgraded."""
    if not 0 <= hosts <= MAX_HOSTS:
        raise InputError(f"the lab has room for 0 to {MAX_HOSTS:,} hosts, not {hosts:,}")
    leaving, joining, upgrading = (math.ceil(hosts * share) for share in (LEAVING, JOINING, UPGRADING))
    moving = math.floor(hosts * MOVING)
    if hosts + week * (joining + moving) > _SUBNETS * _PER_SUBNET:
        raise InputError(f"the lab runs out of addresses before week {week:,}; ask for an earlier one")
    draws = random.Random(f"hosts {seed}")
    addresses = _addresses(draws)
    newcomers = _newcomers(draws, addresses, hosts)
    present = [next(newcomers) for _ in range(hosts)]
    chance, moves = random.Random(f"weeks {seed}"), random.Random(f"moves {seed}")
    for _ in range(week if hosts else 0):
        for _ in range(leaving):
            del present[chance.randrange(len(present))]
        present += [next(newcomers) for _ in range(joining)]
        for index in chance.sample(range(len(present)), upgrading):
            present[index] = _upgraded(present[index])
        # Among hosts that share a certificate, nobody could tell a move from one leaving and one joining.
        alone = [index for index, host in enumerate(present[:-joining]) if host.certificate not in _OPERATORS]
        for index in moves.sample(alone, min(moving, len(alone))):
            present[index] = _moved(present[index], next(addresses))
    return present


def _newcomers(chance: random.Random, addresses: Iterator[str], first: int) -> Iterator[Host]:
    plain, unusual = cycle(_PLAIN), cycle(_UNUSUAL.items())
    for number, is_plain, ip in zip(count(), cycle(_IS_PLAIN), addresses):
        kind, details = ("plain", next(plain)) if is_plain else next(unusual)
        certificate = _certificate(number, ip, chance, _FIRST_WEIGHTS if number < first else _LATER_WEIGHTS)
        if kind in _ODD_CERTIFICATES:
            certificate = Certificate.of(_own_name(number), **_ODD_CERTIFICATES[kind])
        yield replace(Host(ip, kind, certificate=certificate, **habits(number)), **details)


def _addresses(chance: random.Random) -> Iterator[str]:
    taken = set()
    while True:
        ip = f"127.53.{chance.randrange(_SUBNETS)}.{1 + chance.randrange(_PER_SUBNET)}"
        if ip not in taken:
            taken.add(ip)
            yield ip


def _own_name(number: int) -> str:
    return f"dns.host-{number}.test"


def _certificate(number: int, ip: str, chance: random.Random, weights: Sequence[int]) -> Certificate:
    name = _own_name(number)
    match number % 7:
        case 0 | 2 | 4:
            return chance.choices(_OPERATORS, weights)[0]
        case 1 | 5:
            return Certificate.of(name, trusted=False)
        case 3:
            return Certificate.of(name, addresses=(ip,))
    return Certificate.of(name)


def _moved(host: Host, ip: str) -> Host:
    """A certificate that names the old address is issued again, and so has a new key."""
    certificate = (
        replace(host.certificate, addresses=(ip,)) if host.certificate.addresses else host.certificate
    )
    return replace(host, ip=ip, certificate=certificate)


def _upgraded(host: Host) -> Host:
    if (host.versions[0], host.alpns[0]) == (V1, "doq"):
        return replace(host, protocols=host.protocols | {"dot"})
    return replace(
        host,
        kind="upgraded" if host.service is Service.DOQ else host.kind,
        versions=tuple(dict.fromkeys((V1, *host.versions))),
        alpns=tuple(dict.fromkeys(("doq", *host.alpns))),
    )
