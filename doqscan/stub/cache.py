"""Keeps replies for as long as their TTLs allow, within a bound on memory."""

from collections import OrderedDict

from doqscan.forwarding.wire import Question, Reply

MAX_BYTES = 16 << 20
MAX_SECONDS = 86_400
# What Python needs beside the bytes of the message.
_FOR_ENTRY, _FOR_RECORD = 600, 40


class Cache:
    """The entry that was used longest ago goes first."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._free = max_bytes
        self._entries: OrderedDict[Question, tuple[Reply, float]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, question: Question, now: float) -> tuple[Reply, int] | None:
        """The reply, and its age in seconds."""
        if (entry := self._entries.get(question)) is None:
            return None
        reply, stored = entry
        if now - stored >= min(reply.lifetime, MAX_SECONDS):
            self._remove(question)
            return None
        self._entries.move_to_end(question)
        return reply, int(now - stored)

    def put(self, question: Question, reply: Reply, now: float) -> None:
        if not reply.lifetime:
            return
        if question in self._entries:
            self._remove(question)
        self._entries[question] = reply, now
        self._free -= _size(question, reply)
        while self._free < 0:
            self._remove(next(iter(self._entries)))

    def _remove(self, question: Question) -> None:
        self._free += _size(question, self._entries.pop(question)[0])


def _size(question: Question, reply: Reply) -> int:
    message = len(question.name) + len(question.options) + len(reply.body) + len(reply.options)
    return _FOR_ENTRY + message + _FOR_RECORD * len(reply.ttls)
