"""The real DNS and QUIC servers that the interop tests share."""

import pytest

from tests.interop.real_servers import running


@pytest.fixture(scope="module")
def real_servers(sealed):
    """Knot DNS, Hickory DNS, dnsdist and Caddy, at the addresses in `tests.interop.real_servers`.

    They end with the module, since other tests need port 853 of every address.
    """
    with running() as servers:
        yield servers
