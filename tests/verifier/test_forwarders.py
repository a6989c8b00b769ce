"""Lab hosts that behave like dnsproxy and other forwarders."""

import pytest

from doqscan.lab.misbehaving import HIDDEN_NAME, MISBEHAVING
from tests.lab import Host, serving
from tests.verifier.servers import endpoint, verified
from verifier.checks import ddr
from verifier.record import PROTOCOLS

LAST_DRAFT = Host("127.53.6.1", alpns=("doq-i12",))
KINDS = ("retries_once", "relays_ddr", "unscanned_port", "hides_name")
ONCE, RELAYS, UNSCANNED, HIDES = (MISBEHAVING[kind].ip for kind in KINDS)


@pytest.fixture(scope="module", autouse=True)
def hosts(sealed):
    with serving([LAST_DRAFT, *(MISBEHAVING[kind] for kind in KINDS)]):
        yield


async def record_of(ip, **settings):
    (record,) = await verified(endpoint(ip), basic=True, **settings)
    return record


async def test_only_the_first_connection_draws_a_retry_and_the_fingerprint_stays():
    first, second = await record_of(ONCE), await record_of(ONCE)
    assert (first.retry, second.retry) == (True, False)
    assert first.quic_fingerprint == second.quic_fingerprint == "order:0-1-2-4-5-6-7-8-9-a=3-b=25-e=8-f-11"


async def test_relayed_records_are_kept_and_lead_nowhere():
    record = await record_of(RELAYS, protocols=PROTOCOLS)
    assert [found.own for found in record.ddr] == [False] * 4
    assert ddr.doq_ports(record.ddr) == []


async def test_an_own_record_tells_a_port_that_no_scan_probes():
    record = await record_of(UNSCANNED, protocols=PROTOCOLS)
    assert (record.status, ddr.doq_ports(record.ddr)) == ("failed", [8530])


async def test_a_hidden_name_is_in_no_record_until_it_is_given():
    assert HIDDEN_NAME not in str(await record_of(HIDES, protocols=PROTOCOLS))
    assert (await record_of(HIDES, sni=HIDDEN_NAME)).status == "resolves"


async def test_the_alpn_of_the_last_draft_is_offered():
    record = await record_of(LAST_DRAFT.ip)
    assert (record.status, record.alpn, record.framing) == ("resolves", "doq-i12", "prefixed")
