"""Decides what a connection takes over from the last one to the same server."""

from dataclasses import replace

from verifier.clients import Client, Link, Session

# Knot DNS 3.4 gives out tokens, and then fails the connections that present one. A failure is put down to
# the token only if it goes away without one and comes back with one. Each step: with a token? a success?
_PROOF = ((True, False), (False, True), (True, False))


class Resumption:
    """For one protocol at one server. Campaigns resume TLS 1.3 alone, as the study did."""

    def __init__(self, tls12: bool = False) -> None:
        self._tls12 = tls12
        self._steps = 0  # of the proof, that the last handshakes have shown

    @property
    def takes_token(self) -> bool:
        """Whether the next connection may present one."""
        return self._steps < len(_PROOF) and _PROOF[self._steps][0]

    @property
    def in_doubt(self) -> bool:
        """Whether the next connection is a test of the token."""
        return 0 < self._steps < len(_PROOF)

    def note(self, with_token: bool, established: bool) -> None:
        """A connection that had no token, though it was free to, says nothing."""
        if self._steps < len(_PROOF) and (with_token or not self.takes_token):
            self._steps = self._steps + 1 if (with_token, established) == _PROOF[self._steps] else 0

    def drop_doubt(self) -> None:
        if self.in_doubt:
            self._steps = 0

    def after(self, client: Client[Link]) -> Session:
        session = client.session
        if client.tls_version == "1.2" and not self._tls12:
            return session.cold()
        # RFC 9250 section 5.5.3: a token is for use only together with a ticket.
        return session if self.takes_token and session.ticket else replace(session, token=b"")
