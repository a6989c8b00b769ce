"""Tells whether a server stopped its first flight at the amplification limit (RFC 9000 section 8.1)."""

_FACTOR = 3
_SHORT = 1200  # some servers stop when a full datagram no longer fits
_OVER = 1500  # and some finish the datagram that crosses the limit


class AmplificationWatch:
    """Is told the size of every datagram until the handshake completes."""

    def __init__(self) -> None:
        self._sent = 0  # before the server's flight was acknowledged
        self._received = 0
        self._before_ack: int | None = None

    def sent(self, size: int) -> None:
        if not self._received:
            self._sent += size
        elif self._before_ack is None:
            self._before_ack = self._received

    def received(self, size: int) -> None:
        self._received += size

    @property
    def hold(self) -> float:
        """How long to wait for more of the flight before acknowledging it."""
        if not self._received or self._before_ack is not None:
            return 0
        return 0.002 if self._at_limit(self._received) else 0.02

    @property
    def limited(self) -> bool:
        stalled = self._before_ack is not None and self._at_limit(self._before_ack)
        return stalled and self._received > _FACTOR * self._sent

    @property
    def first_flight(self) -> tuple[int, int]:
        """The bytes that we sent, and those that came back before we acknowledged any."""
        return self._sent, self._received if self._before_ack is None else self._before_ack

    def _at_limit(self, received: int) -> bool:
        return -_SHORT < received - _FACTOR * self._sent < _OVER
