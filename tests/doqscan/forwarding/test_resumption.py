"""When a server's tokens are given up."""

import pytest

from doqscan.forwarding.resumption import Resumption


@pytest.mark.parametrize(
    ("handshakes", "takes_token"),
    [
        ("T- n+ T-", False),
        ("T- n+ n+ n- T-", False),  # the connections that a burst adds have none
        ("T- n+ T- T+", False),
        ("T- n+ T+", True),
        ("T- n-", True),
        ("n- n+ n-", True),
    ],
)
def test_only_a_failure_that_comes_back_with_the_token_ends_their_use(handshakes, takes_token):
    resumption = Resumption()
    for token, outcome in handshakes.split():
        resumption.note(token == "T", outcome == "+")
    assert (resumption.takes_token, resumption.in_doubt) == (takes_token, False)
