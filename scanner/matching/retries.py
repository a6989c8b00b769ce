"""Answers a Retry with its token, to learn without a connection whether the server would go on.

What the server sends next is under the keys of an ID that it chose. So that ID is kept, for the seconds until
the outcome is known.
"""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass

from scanner.matching.findings import Datagram, Finding
from scanner.probes.initial import Close, InitialKeys, find_close, retry_token
from scanner.probes.kinds import close_after_retry, initial_after_retry, token_fits
from scanner.quic import V1, LongHeader

TRIES = 2
AGAIN_AFTER = 1.0  # seconds, as a client's first timeout is (RFC 9002, section 6.2.2)


@dataclass(slots=True)
class _Open:
    """Tens of thousands may wait, so it holds only what differs between their findings."""

    address: bytes
    port: int
    time: float
    arrived: float
    ids: tuple[bytes, bytes]  # of the probe
    retry_id: bytes
    token: bytes
    tries: int = 0

    def finding(self, key: int, outcome: str, close: Close | None = None) -> Finding:
        return Finding(key, self.address, self.port, "retry", (V1,), self.time, close, outcome, self.tries)


class Retries:
    """Holds each finding back until it has its outcome. Times are monotonic."""

    def __init__(self, signature: bytes, reply_time: float) -> None:
        self._signature = signature
        self._reply_time = reply_time
        self._open: OrderedDict[int, _Open] = OrderedDict()
        self._unsent: deque[int] = deque()
        self._timers: list[deque[tuple[float, int]]] = [deque() for _ in range(TRIES)]  # after each try

    def __len__(self) -> int:
        return len(self._open)

    @property
    def unsent(self) -> int:
        return len(self._unsent)

    @property
    def oldest(self) -> float:
        """When the first Retry arrived that has no outcome yet."""
        return next((one.arrived for one in self._open.values()), math.inf)

    def begin(
        self, finding: Finding, ids: tuple[bytes, bytes], header: LongHeader, retry: bytes, now: float
    ) -> Finding | None:
        """Takes a Retry of version 1. Returns the finding if it gets no answer."""
        token = retry_token(retry, ids[0])
        if token is None:  # every client must discard it, and would then hear nothing
            return finding._replace(after_retry="silent")
        if not token_fits(token, header.source_id, self._signature):
            return finding
        one = _Open(finding.address, finding.port, finding.time, now, ids, header.source_id, token)
        self._open[finding.key] = one
        self._unsent.append(finding.key)
        return None

    def take(self, count: int, now: float) -> list[Datagram]:
        """Up to this many answers, which are about to leave."""
        answers, ends = [], [now + AGAIN_AFTER] * (TRIES - 1) + [now + self._reply_time]
        for _ in range(min(count, len(self._unsent))):
            if one := self._open.get(key := self._unsent.popleft()):
                self._timers[one.tries].append((ends[one.tries], key))
                one.tries += 1
                packet = initial_after_retry(*one.ids, self._signature, one.retry_id, one.token, one.tries)
                answers.append(Datagram(one.address, one.port, packet))
        return answers

    def conclude(self, key: int, header: LongHeader, datagram: bytes) -> tuple[Finding, bytes | None] | None:
        """The finding and our close, if this packet is what the server says to its token."""
        one = self._open.get(key)
        if not one or not one.tries or header.destination_id != one.ids[1]:
            return None
        del self._open[key]
        theirs = None
        if (header.kind, header.version) == ("initial", V1):
            theirs = find_close(InitialKeys(one.retry_id, b"server").unseal(datagram) or b"")
        finding = one.finding(key, "close" if theirs else "initial", theirs)
        if theirs:
            return finding, None
        return finding, close_after_retry(one.ids[1], one.retry_id, one.token, header.source_id, TRIES + 1)

    def expire(self, heard_until: float) -> list[Finding]:
        """Those that stayed silent after their last try. All that arrived by then has been judged."""
        silent = []
        for timers in self._timers:
            while timers and timers[0][0] <= heard_until:
                key = timers.popleft()[1]
                if (one := self._open.get(key)) and one.tries < TRIES:
                    self._unsent.append(key)
                elif one:
                    del self._open[key]
                    silent.append(one.finding(key, "silent"))
        return silent
