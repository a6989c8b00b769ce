"""Sorts a scan's responders into those to verify, and those whose reply has settled them."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from ipaddress import IPv4Address
from typing import Any

from blocklists.addresses import Address
from doqscan.jobs.job import Job
from doqscan.jobs.ration import PLAIN_PLACES
from scanner.updates import Responder
from verifier.prefixes import prefix_of
from verifier.record import Record
from verifier.settled import settled_fields
from verifier.target import Target

Names = Mapping[tuple[Address, int | None], str]
Reply = tuple[
    str, tuple[str, ...], int | None, str | None
]  # its kind, versions, and any close's code and reason

# A block may settle millions, so only the latest are remembered, until their other probes' replies are in.
# A reply that is later still costs at most a connection: the inventory keeps one record.
_SETTLED_KEPT = 30_000


@dataclass
class Sorted:
    targets: list[Target] = field(default_factory=list)
    settled: dict[Reply, list[Responder]] = field(default_factory=dict)  # nothing more is sent to these


class Intake:
    """Passes on each endpoint once. The clock is an argument."""

    def __init__(self, job: Job, names: Names) -> None:
        self._names = names
        self._surveys_all = job.verify.surveys and job.verify.survey == "all"
        # The reply to `initial` says most, so another probe's reply waits for it.
        self._patience = job.scan.reply_time if "initial" in job.scan.probes else 0.0
        self._held: OrderedDict[int, tuple[float, Responder]] = OrderedDict()
        self._seen: set[int] = set()  # those that went to the verifier
        self._settled: deque[set[int]] = deque([set(), set()], maxlen=2)
        self._count = 0
        self._to_survey: dict[bytes, set[Address]] = {}

    def __len__(self) -> int:
        return self._count

    def target(self, ip: Address, port: int) -> Target | None:
        """For an endpoint that comes with no reply. None if it has been passed on."""
        if self._is_known(key := _key(ip, port)):
            return None
        self._seen.add(key)
        self._count += 1
        return Target(ip, port, likely_name=self._name(ip, port))

    def sort(self, responders: Iterable[Responder], now: float) -> Sorted:
        """Also those that have waited long enough: all of them, if `now` is infinite."""
        result = Sorted()
        for responder in responders:
            key = _key(responder.ip, responder.port)
            if responder.probe == "initial":
                self._held.pop(key, None)
                self._pass_on(key, responder, result)
            elif not self._is_known(key):
                self._held.setdefault(key, (now + self._patience, responder))
        while self._held and next(iter(self._held.values()))[0] <= now:
            key, (_, responder) = self._held.popitem(last=False)
            self._pass_on(key, responder, result)
        return result

    def _pass_on(self, key: int, responder: Responder, result: Sorted) -> None:
        if self._is_known(key):
            return
        self._count += 1
        ip, port, name = responder.ip, responder.port, self._name(responder.ip, responder.port)
        reply = responder.reply, responder.versions, responder.close_code, responder.close_reason
        # The probe carries no name, and a server may choose its ALPNs by name.
        if (fields := _fields(reply)) is None or (name and responder.close_code):
            result.targets.append(Target(ip, port, likely_name=name))
        elif self._may_be_surveyed(ip):
            verdict = Record(ip=ip, port=port, time=responder.time, **fields)
            result.targets.append(Target(ip, port, verdict=verdict))
        else:
            result.settled.setdefault(reply, []).append(responder)
            if len(self._settled[1]) >= _SETTLED_KEPT:
                self._settled.append(set())
            self._settled[1].add(key)
            return
        self._seen.add(key)

    def _is_known(self, key: int) -> bool:
        return key in self._seen or key in self._settled[0] or key in self._settled[1]

    def _may_be_surveyed(self, ip: Address) -> bool:
        """The ration has the last word. This keeps from it the thousands for which it can have no place."""
        if not self._surveys_all:
            return False
        chosen = self._to_survey.setdefault(prefix_of(ip), set())
        if len(chosen) < PLAIN_PLACES:
            chosen.add(ip)
        return ip in chosen

    def _name(self, ip: Address, port: int) -> str | None:
        return self._names.get((ip, port)) or self._names.get((ip, None)) if self._names else None


def record_template(reply: Reply) -> dict[str, Any]:
    """The record of any endpoint that this reply settles, with a made-up address, port and time."""
    return Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC), **_fields(reply) or {}).to_json()


@lru_cache(maxsize=256)
def _fields(reply: Reply) -> dict[str, Any] | None:
    return settled_fields(*reply)


def _key(ip: Address, port: int) -> int:
    """A set of these takes a third of the memory of a set of endpoints."""
    return (int(ip) << 16 | port) << 1 | (ip.version == 6)
