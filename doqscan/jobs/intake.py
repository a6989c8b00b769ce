"""Sorts a scan's responders into those to verify, to probe again, and those whose reply has settled them."""

from collections import Counter, OrderedDict, deque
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
from scanner.matching.retries import AGAIN_AFTER
from scanner.updates import Responder
from verifier.prefixes import prefix_of
from verifier.record import Endpoint, Record
from verifier.settled import SILENCE, settled_fields
from verifier.target import Target

Names = Mapping[tuple[Address, int | None], str]
# Its kind, its versions, and any close's code and reason.
Reply = tuple[str, tuple[str, ...], int | None, str | None]

RETRY_SLACK = AGAIN_AFTER + 2.0  # seconds: the token's second sending, and a canary's word on the path
# A block may settle millions, so only the latest are remembered, until their other probes' replies are in.
# A reply that is later still costs at most a connection: the inventory keeps one record.
_SETTLED_KEPT = 30_000
# Settled addresses that are surveyed in a /16 or /32. More of one crowd would tell nothing new.
_SURVEYS_IN_A_NETWORK = 200


@dataclass
class Sorted:
    targets: dict[Target, Rank] = field(default_factory=dict)
    settled: dict[Reply, list[Responder]] = field(default_factory=dict)  # nothing more is sent to these
    silent: list[Responder] = field(default_factory=list)  # they sent Retry, and ignored the answer
    unasked: list[Responder] = field(default_factory=list)  # they speak v1, and the Initial drew no reply

    def __len__(self) -> int:
        return sum(map(len, (self.targets, *self.settled.values(), self.silent, self.unasked)))


class Intake:
    """Passes on each endpoint once. The clock is an argument.

    `known` are the resolvers to look out for. A Retry's outcome takes `slack` seconds longer than a reply.
    """

    def __init__(self, job: Job, names: Names, known: Iterable[Endpoint] = (), slack: float = 0.0) -> None:
        self._names = names
        self._surveys_all = job.verify.surveys and job.verify.survey == "all"
        # The reply to `initial` says most, so another probe's reply waits for it.
        self._patience = job.scan.reply_time + slack if "initial" in job.scan.probes else 0.0
        self._held: OrderedDict[int, tuple[float, Responder]] = OrderedDict()
        self._unheard = {key_of(*endpoint) for endpoint in known}
        self._seen: set[int] = set()  # those that went to the verifier
        self._settled: deque[set[int]] = deque([set(), set()], maxlen=2)
        self.silence_settles = False  # set for the last try
        self._to_survey: dict[bytes, set[Address]] = {}
        self._surveys: Counter[bytes] = Counter()

    def forget_settled(self) -> None:
        """So that those that were sorted as silent or unasked can be passed on again."""
        self._settled.extend([set(), set()])

    def target(self, ip: Address, port: int) -> Target | None:
        """For an endpoint that comes with no reply. None if it has been passed on."""
        if self._is_passed_on(key := key_of(ip, port)):
            return None
        self._seen.add(key)
        self._unheard.discard(key)
        return Target(ip, port, likely_name=self._name(ip, port))

    def unheard(self) -> Iterator[Endpoint]:
        """The known resolvers that have not been passed on."""
        return (Endpoint(*endpoint_of(key)) for key in sorted(self._unheard))

    def sort(self, responders: Iterable[Responder], now: float) -> Sorted:
        """Also those that have waited long enough: all of them, if `now` is infinite."""
        result = Sorted()
        for responder in responders:
            key = key_of(responder.ip, responder.port)
            if responder.probe == "initial":
                self._held.pop(key, None)
                self._pass_on(key, responder, result)
            elif not self._is_passed_on(key):
                self._held.setdefault(key, (now + self._patience, responder))
        while self._held and next(iter(self._held.values()))[0] <= now:
            key, (_, responder) = self._held.popitem(last=False)
            self._pass_on(key, responder, result)
        return result

    def _pass_on(self, key: int, responder: Responder, result: Sorted) -> None:
        if self._is_passed_on(key):
            return
        ip, port, name = responder.ip, responder.port, self._name(responder.ip, responder.port)
        familiar = bool(name) or key in self._unheard
        self._unheard.discard(key)
        silent = responder.after_retry == "silent"
        kind = SILENCE if silent else responder.reply
        reply = kind, responder.versions, responder.close_code, responder.close_reason
        fields = _fields(reply)
        if not familiar and silent and not self.silence_settles:
            result.silent.append(responder)
        elif not familiar and self._patience and responder.probe != "initial" and _offers_v1(responder):
            result.unasked.append(responder)
        # The probe carries no name, and a server may choose its ALPNs by name.
        elif fields is None or (name and responder.close_code) or (familiar and silent):
            result.targets[Target(ip, port, likely_name=name)] = Rank.KNOWN if familiar else _rank(responder)
            self._seen.add(key)
            return
        elif self._may_be_surveyed(ip):
            verdict = Record(ip=ip, port=port, time=responder.time, **fields)
            result.targets[Target(ip, port, verdict=verdict)] = Rank.BYSTANDER
            self._seen.add(key)
            return
        else:
            result.settled.setdefault(reply, []).append(responder)
        if len(self._settled[1]) >= _SETTLED_KEPT:
            self._settled.append(set())
        self._settled[1].add(key)

    def _is_passed_on(self, key: int) -> bool:
        return key in self._seen or key in self._settled[0] or key in self._settled[1]

    def _may_be_surveyed(self, ip: Address) -> bool:
        """The ration has the last word. This keeps from it the thousands for which it can have no place."""
        if not self._surveys_all:
            return False
        prefix = prefix_of(ip)
        chosen, network = self._to_survey.setdefault(prefix, set()), prefix[: len(prefix) * 2 // 3]
        if ip not in chosen and len(chosen) < PLAIN_PLACES and self._surveys[network] < _SURVEYS_IN_A_NETWORK:
            chosen.add(ip)
            self._surveys[network] += 1
        return ip in chosen

    def _name(self, ip: Address, port: int) -> str | None:
        return self._names.get((ip, port)) or self._names.get((ip, None)) if self._names else None


def record_template(reply: Reply) -> dict[str, Any]:
    """The record of any endpoint that this reply settles, with a made-up address, port and time."""
    return Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC), **_fields(reply) or {}).to_json()


@lru_cache(maxsize=256)
def _fields(reply: Reply) -> dict[str, Any] | None:
    return settled_fields(*reply)


def _offers_v1(responder: Responder) -> bool:
    return responder.reply == "version_negotiation" and "v1" in responder.versions


def _rank(responder: Responder) -> Rank:
    went_on = (responder.after_retry or responder.reply) in ("initial", "handshake")
    return Rank.ACCEPTED if went_on and responder.close_code is None else Rank.UNCLEAR
