"""Plays a server that fails connections, by sending them to a closed port."""

from verifier.clients import CLIENTS


def losing(monkeypatch, is_lost):
    """Fails the DoQ connections that `is_lost(session)` picks. Gives whether each had a token."""
    tokens = []

    class Astray(CLIENTS["doq"]):
        def __init__(self, endpoint, gate, session, *rest):
            tokens.append(bool(session.token))
            super().__init__(
                endpoint._replace(port=9) if is_lost(session) else endpoint, gate, session, *rest
            )

    monkeypatch.setattr("doqscan.forwarding.forwarder.CLIENTS", CLIENTS | {"doq": Astray})
    return tokens
