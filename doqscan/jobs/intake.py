"""Sorts a scan's responders into those to verify, by rank, and those whose reply has settled them."""

import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any

from blocklists.addresses import Address
from doqscan.jobs.backlog import Backlog, Rank
from scanner.canaries import network_of
from scanner.settings import ScanSettings
from scanner.updates import Responder
from verifier.ledger import Ledger
from verifier.record import Endpoint, Record
from verifier.settled import settled_fields
from verifier.target import Target

Names = Mapping[tuple[Address, int | None], str]
Reply = tuple[str, tuple[str, ...]]  # its kind and its versions

CROWD = 32  # more endpoints than this, alike in port and reply, in one /16 or /32 are hardly all resolvers


class Intake:
    """Passes on each endpoint once: to the `backlog`, unless its reply settles it."""

    def __init__(self, scan: ScanSettings, backlog: Backlog, names: Names, known: Iterable[Endpoint]) -> None:
        self._backlog, self._names = backlog, names
        self.unheard = set(known)  # the resolvers to look out for, until they are passed on
        self.count = 0
        # Another probe's reply settles nothing until the server has had time to take our Initial.
        self._patience = scan.reply_time if "initial" in scan.probes else 0.0
        self._held: OrderedDict[Endpoint, tuple[float, Responder]] = OrderedDict()
        self._seen = Ledger[None]()  # they may be millions
        weakref.finalize(self, self._seen.close)
        self._alike: Counter[tuple[bytes, int, str]] = Counter()

    def admit(self, target: Target, reply: str = "") -> None:
        """For a connection."""
        (ip, port), known = target.endpoint, target.endpoint in self.unheard
        if not self.is_new(ip, port):
            return
        if name := self._names.get((ip, port)) or self._names.get((ip, None)):
            target = replace(target, likely_name=name)
        self._alike[kind := (network_of(ip.packed), port, reply)] += not (known or name)
        crowded = Rank.CROWD if self._alike[kind] > CROWD and not target.designated else Rank.ISOLATED
        self._backlog.add(target, Rank.KNOWN if known or name else crowded)

    def sort(
        self, responders: Iterable[Responder], now: float, may_be_surveyed: Callable[[Address], bool]
    ) -> dict[Reply, list[Responder]]:
        """Returns those to which nothing more is sent. An infinite `now` ends all waiting."""
        ready, settled = [], dict[Reply, list[Responder]]()
        for each in responders:
            if _fields((each.reply, each.versions)) is None:
                self.admit(Target(each.ip, each.port), each.reply)
            elif each.probe == "initial":
                ready.append(each)
            else:
                self._held.setdefault(Endpoint(each.ip, each.port), (now + self._patience, each))
        while self._held and next(iter(self._held.values()))[0] <= now:
            ready.append(self._held.popitem(last=False)[1][1])
        for each in (each for each in ready if self.is_new(each.ip, each.port)):
            reply = each.reply, each.versions
            if may_be_surveyed(each.ip):
                verdict = Record(ip=each.ip, port=each.port, time=each.time, **_fields(reply) or {})
                self._backlog.add(Target(each.ip, each.port, verdict=verdict), Rank.BYSTANDER)
            else:
                settled.setdefault(reply, []).append(each)
        return settled

    def is_new(self, ip: Address, port: int) -> bool:
        """It then counts as passed on."""
        self.count += (new := self._seen.add(ip.packed + port.to_bytes(2)))
        self.unheard.discard(Endpoint(ip, port))
        return new


def record_template(reply: Reply) -> dict[str, Any]:
    """The record of any endpoint that this reply settles, with a made-up address, port and time."""
    return Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC), **_fields(reply) or {}).to_json()


@lru_cache(maxsize=256)
def _fields(reply: Reply) -> dict[str, Any] | None:
    return settled_fields(*reply)
