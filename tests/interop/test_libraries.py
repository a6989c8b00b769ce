"""The QUIC libraries of the real servers."""

import pytest

from blocklists.gate import Gate
from tests.interop.real_servers import CADDY, HICKORY, KNOT, NAME, ZONE
from tests.verifier.servers import endpoint, verified
from verifier.checks.features import fingerprint
from verifier.clients import CLIENTS, Session
from verifier.failures import AttemptFailed
from verifier.fingerprints.libraries import library_of

pytestmark = pytest.mark.interop


@pytest.mark.parametrize(("ip", "port", "library"), [(KNOT, 853, "ngtcp2"), (HICKORY, 8853, "quinn")])
async def test_a_doq_server_gets_its_library_and_always_the_same_fingerprint(real_servers, ip, port, library):
    records = [(await verified(endpoint(ip, port), query=ZONE, basic=b))[0] for b in (True, False, True)]
    assert [(record.status, record.quic_library) for record in records] == [("answered", library)] * 3
    assert len({record.quic_fingerprint for record in records}) == 1


async def test_caddys_handshake_is_quic_gos_whatever_grease_it_picks(real_servers):
    with Gate(allow_reserved=True) as gate:
        for _ in range(5):
            with CLIENTS["doh3"](endpoint(CADDY, 8853), gate, Session(server_name=NAME)) as client:
                await client.connect()
            assert fingerprint(client) == "order:5-6-7-4-8-9-1-3-b=26-c-2-0-e=4-f"
    assert library_of(fingerprint(client)) == "quic-go"


async def test_caddys_close_has_no_reason_and_so_no_library(real_servers):
    (record,) = await verified(endpoint(CADDY, 8853))
    assert (record.quic_fingerprint, record.quic_library) == ("close:178", None)


async def test_hickorys_close_for_an_unknown_alpn_is_quinns(real_servers):
    with Gate(allow_reserved=True) as gate:
        client = CLIENTS["doq"](endpoint(HICKORY, 8853), gate, Session(alpns=("dq",)))
        with client, pytest.raises(AttemptFailed, match="none of our ALPNs"):
            await client.connect()
    assert library_of(fingerprint(client)) == "quinn"
