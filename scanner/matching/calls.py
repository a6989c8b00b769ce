"""Builds the probes for canaries, and recognises their replies.

Each has new IDs: a server may still know those of its last probe, and a late reply to that proves nothing.
"""

import os
from collections import OrderedDict

from scanner.matching.findings import Canary, Datagram
from scanner.probes.kinds import ID_SIZE, PROBES
from scanner.quic import parse_long_header

_REMEMBERED = 256


class Calls:
    def __init__(self, signature: bytes) -> None:
        self._signature = signature
        # By our source ID: the canary, and the destination ID until the first reply.
        self._calls: OrderedDict[bytes, tuple[Canary, bytes | None]] = OrderedDict()

    def probe(self, canary: Canary) -> Datagram:
        destination_id, source_id = os.urandom(ID_SIZE), os.urandom(ID_SIZE)
        self._calls[source_id] = canary, destination_id
        if len(self._calls) > _REMEMBERED:
            self._calls.popitem(last=False)
        payload = PROBES[canary.probe].build(destination_id, source_id, self._signature)
        return Datagram(canary.address, canary.port, payload)

    def judge(self, datagrams: list[Datagram]) -> tuple[list[Datagram], list[Canary], list[Datagram]]:
        """The datagrams that are no canary's, the canaries that have now answered, and their closes."""
        if not self._calls:
            return datagrams, [], []
        others, answered, closes = [], [], []
        for datagram in datagrams:
            payload = datagram.payload
            start = 6 if payload[:1] >= b"\x80" else 1
            source_id = payload[start : start + ID_SIZE]
            call = self._calls.get(source_id)
            if not call or call[0][:2] != datagram[:2]:
                others.append(datagram)
                continue
            canary, destination_id = call
            if destination_id and (header := parse_long_header(payload)):
                self._calls[source_id] = canary, None
                answered.append(canary)
                if header.kind in ("initial", "handshake") and (close := PROBES[canary.probe].close):
                    closes.append(
                        datagram._replace(payload=close(destination_id, source_id, header.source_id))
                    )
        return others, answered, closes
