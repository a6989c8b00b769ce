"""Sorts a scan's responders into those to verify, by rank, and those whose reply has settled them."""

import weakref
from collections import Counter, OrderedDict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any

from blocklists.addresses import Address
from doqscan.jobs.backlog import Rank, endpoint_of, key_of
from doqscan.jobs.job import Job
from doqscan.jobs.ration import PLAIN_PLACES
from scanner.updates import Responder
from verifier.ledger import Ledger
from verifier.prefixes import prefix_of
from verifier.record import Endpoint, Record
from verifier.settled import settled_fields
from verifier.target import Target

Names = Mapping[tuple[Address, int | None], str]
Reply = tuple[str, tuple[str, ...]]  # its kind and its versions

CROWD = 32  # more endpoints than this, alike in port and reply, in one /16 or /32 are hardly all resolvers
# Addresses without a resolver that are surveyed in a /16 or /32. More of one crowd would tell nothing new.
_SURVEYS_IN_A_NETWORK = 200


@dataclass
class Sorted:
    targets: dict[Target, Rank] = field(default_factory=dict)
    settled: dict[Reply, list[Responder]] = field(default_factory=dict)  # nothing more is sent to these

    def __len__(self) -> int:
        return len(self.targets) + sum(map(len, self.settled.values()))


class Intake:
    """Passes on each endpoint once. The clock is an argument. `known` are the resolvers to look out for."""

    def __init__(self, job: Job, names: Names, known: Iterable[Endpoint] = ()) -> None:
        self._names = names
        self._surveys_all = job.verify.surveys and job.verify.survey == "all"
        # Another probe's reply settles nothing until the server has had time to take our Initial.
        self._patience = job.scan.reply_time if "initial" in job.scan.probes else 0.0
        self._held: OrderedDict[int, tuple[float, Responder]] = OrderedDict()
        self._unheard = {key_of(*endpoint) for endpoint in known}
        self._seen = Ledger[None]()  # they may be millions
        weakref.finalize(self, self._seen.close)
        self._alike: Counter[tuple[bytes, int, str]] = Counter()
        self._to_survey: dict[bytes, set[Address]] = {}
        self._surveys: Counter[bytes] = Counter()

    def admit(self, ip: Address, port: int, reply: str = "") -> tuple[Target, Rank] | None:
        """For a connection. None if the endpoint has been passed on."""
        if not self._is_new(key := key_of(ip, port)):
            return None
        target = Target(ip, port, likely_name=self._name(ip, port))
        if target.likely_name or key in self._unheard:
            self._unheard.discard(key)
            return target, Rank.KNOWN
        self._alike[kind := (_network_of(ip), port, reply)] += 1
        return target, Rank.CROWD if self._alike[kind] > CROWD else Rank.ISOLATED

    def unheard(self) -> Iterator[Endpoint]:
        """The known resolvers that have not been passed on."""
        return (Endpoint(*endpoint_of(key)) for key in sorted(self._unheard))

    def sort(self, responders: Iterable[Responder], now: float) -> Sorted:
        """Also those that have waited long enough: all of them, if `now` is infinite."""
        result = Sorted()
        for responder in responders:
            key = key_of(responder.ip, responder.port)
            if _fields((responder.reply, responder.versions)) is None:
                if admitted := self.admit(responder.ip, responder.port, responder.reply):
                    target, rank = admitted
                    result.targets[target] = rank
            elif responder.probe == "initial":
                self._held.pop(key, None)
                self._settle(key, responder, result)
            else:
                self._held.setdefault(key, (now + self._patience, responder))
        while self._held and next(iter(self._held.values()))[0] <= now:
            key, (_, responder) = self._held.popitem(last=False)
            self._settle(key, responder, result)
        return result

    def may_be_surveyed(self, ip: Address) -> bool:
        """The ration has the last word. This keeps from it the thousands for which it can have no place."""
        if not self._surveys_all:
            return False
        chosen, network = self._to_survey.setdefault(prefix_of(ip), set()), _network_of(ip)
        if ip not in chosen and len(chosen) < PLAIN_PLACES and self._surveys[network] < _SURVEYS_IN_A_NETWORK:
            chosen.add(ip)
            self._surveys[network] += 1
        return ip in chosen

    def _settle(self, key: int, responder: Responder, result: Sorted) -> None:
        if not self._is_new(key):
            return
        ip, port, reply = responder.ip, responder.port, (responder.reply, responder.versions)
        self._unheard.discard(key)
        if self.may_be_surveyed(ip):
            verdict = Record(ip=ip, port=port, time=responder.time, **_fields(reply) or {})
            result.targets[Target(ip, port, verdict=verdict)] = Rank.BYSTANDER
        else:
            result.settled.setdefault(reply, []).append(responder)

    def _is_new(self, key: int) -> bool:
        return self._seen.add(key.to_bytes(19).lstrip(b"\0"))

    def _name(self, ip: Address, port: int) -> str | None:
        return self._names.get((ip, port)) or self._names.get((ip, None)) if self._names else None


def record_template(reply: Reply) -> dict[str, Any]:
    """The record of any endpoint that this reply settles, with a made-up address, port and time."""
    return Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC), **_fields(reply) or {}).to_json()


@lru_cache(maxsize=256)
def _fields(reply: Reply) -> dict[str, Any] | None:
    return settled_fields(*reply)


def _network_of(ip: Address) -> bytes:
    """Its /16 or /32."""
    return ip.packed[: 2 if ip.version == 4 else 4]
