"""Remembers a number for each of the latest responders, in 16 bytes apiece."""

from array import array
from bisect import bisect_left
from collections import deque

# Servers retransmit for some seconds. Eight generations cover twenty at 20,000 responders a second, and many
# minutes of a real scan.
_GENERATION, _GENERATIONS = 50_000, 8


class Recent:
    """Keys are below 2**64."""

    def __init__(self, generation: int = _GENERATION) -> None:
        self._generation = generation
        self._newest: dict[int, int] = {}
        self._packed: deque[tuple[array[int], list[int]]] = deque(maxlen=_GENERATIONS)  # the newest first

    def get(self, key: int) -> int | None:
        if (number := self._newest.get(key)) is not None:
            return number
        for keys, numbers in self._packed:
            # Keys rise as the scan goes on, so a new one is seldom searched for.
            if key <= keys[-1] and keys[place := bisect_left(keys, key)] == key:
                return numbers[place]
        return None

    def put(self, key: int, number: int) -> None:
        self._newest[key] = number
        if len(self._newest) == self._generation:
            keys = sorted(self._newest)
            self._packed.appendleft((array("Q", keys), [self._newest[each] for each in keys]))
            self._newest = {}
