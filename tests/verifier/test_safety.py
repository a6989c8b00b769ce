"""The gate and the contact rule, before and during a verification."""

import asyncio
import select
import socket
from ipaddress import ip_address

import pytest

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from tests.verifier.servers import LOOPBACK, DoqServer, accepting, endpoint, listening, verified
from tests.waiting import until
from verifier.contact import ContactRule
from verifier.record import PROTOCOLS, Record
from verifier.settings import VerifySettings
from verifier.verify import verify

PUBLIC = [endpoint(f"11.0.{number // 256}.{number % 256}") for number in range(300)]


class Switch(Gate):
    """A gate that the test moves at an exact moment."""

    state = AddressSet()

    def current(self):
        return self.state


@pytest.fixture
def checked(monkeypatch):
    """Replaces all that sends, so that public addresses can be given."""
    endpoints = []

    async def check(self, given):
        endpoints.append(given)
        return Record(ip=given.ip, port=given.port, time=None)

    monkeypatch.setattr("verifier.checks.endpoint.Prober.check", check)
    return endpoints


@pytest.mark.parametrize("spelling", [LOOPBACK, "::ffff:127.0.0.1"])
async def test_nothing_goes_to_a_reserved_or_listed_address(tmp_path, spelling):
    (tmp_path / "list").write_text(LOOPBACK)
    async with listening(DoqServer()) as server:
        port = server.endpoint.port
        for gate in Gate(), Gate(allow_reserved=True, blocklists=[tmp_path / "list"]):
            (record,) = await verified(
                endpoint(spelling, port), gate=gate, protocols=PROTOCOLS, do53_port=port, doh_port=port
            )
            assert (str(record.ip), record.failure, record.dox) == (LOOPBACK, "excluded", None)
            assert {result.failure for result in record.protocols.values()} == {"excluded"}
    assert server.arrivals == []


async def test_a_missing_blocklist_stops_everything(tmp_path):
    async with listening(DoqServer()) as server:
        with pytest.raises(DoqscanError, match="missing"):
            await verified(server.endpoint, gate=Gate(allow_reserved=True, blocklists=[tmp_path / "missing"]))
    assert server.arrivals == []


@pytest.mark.long
async def test_connections_in_flight_are_dropped_when_their_address_is_excluded():
    gate, tcp = Switch(), []

    async def hold(reader, writer):
        tcp.append(await reader.read(999))
        await reader.read()

    async with listening(DoqServer(mute=True)) as doq, accepting(hold) as dot:
        settings = {"protocols": ("doq", "dot"), "dot_port": dot.port, "timeout": 100}
        work = asyncio.create_task(verified(doq.endpoint, gate=gate, **settings))
        await until(lambda: doq.arrivals and tcp)
        gate.state, before = AddressSet.of(LOOPBACK), len(doq.arrivals)
        (record,) = await asyncio.wait_for(work, 5)
        await asyncio.sleep(0.05)
    assert (record.status, record.failure, record.protocols["dot"].failure) == (
        "failed",
        "excluded",
        "excluded",
    )
    assert len(doq.arrivals) == before  # not even a close


@pytest.mark.long
async def test_the_kernel_does_not_answer_an_excluded_servers_late_packets():
    gate = Switch()
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((LOOPBACK, 0))
        work = asyncio.create_task(verified(endpoint(*server.getsockname()), gate=gate))
        await until(lambda: select.select([server], [], [], 0)[0])
        gate.state = AddressSet.of(LOOPBACK)
        await work
        server.connect(server.recvfrom(9999)[1])
        server.send(b"late")
        await asyncio.sleep(0.05)
        assert server.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == 0  # no ICMP error came back


async def test_an_exclusion_between_two_connections_stops_the_second():
    gate = Switch()

    def exclude_and_fail(data):
        gate.state = AddressSet.of(LOOPBACK)
        return b"garbage"

    async with listening(DoqServer(exclude_and_fail)) as server:
        (record,) = await verified(server.endpoint, gate=gate)
    assert (record.failure, record.certificate, len(server.visits)) == ("excluded", None, 1)


@pytest.mark.long
async def test_a_pause_sends_nothing_and_does_not_count_against_the_host():
    gate = Switch()
    async with listening(DoqServer(mute=True)) as server:
        work = asyncio.create_task(verified(server.endpoint, gate=gate, timeout=0.8, basic=True))
        await until(lambda: server.arrivals)
        gate.state = None
        await asyncio.sleep(0.05)
        before = len(server.arrivals)
        await asyncio.sleep(2)  # longer than an attempt and its retry
        assert (len(server.arrivals), work.done()) == (before, False)
        server.mute, gate.state = False, AddressSet()
        (record,) = await work
    assert record.status == "resolves"
    assert next(iter(server.visits.values())).closed  # the interrupted handshake was not left open


@pytest.mark.long
async def test_a_worker_watches_the_blocklist_for_itself(tmp_path):
    (blocklist := tmp_path / "list").write_text("127.9.9.9\n")
    gate = Gate(allow_reserved=True, blocklists=[blocklist])
    async with listening(DoqServer(mute=True)) as server:
        work = asyncio.create_task(verified(server.endpoint, gate=gate, timeout=100, workers=2))
        await until(lambda: server.arrivals, 60)
        blocklist.write_text(LOOPBACK)
        (record,) = await asyncio.wait_for(work, 20)
    assert record.failure == "excluded"


async def test_a_list_with_too_many_public_addresses_is_refused_before_any_is_tried(checked):
    with pytest.raises(InputError, match="--contact"):
        await verified(*PUBLIC, gate=Gate())
    assert checked == []


async def test_a_stream_stops_at_the_address_that_needs_a_contact(checked):
    records = []
    with pytest.raises(InputError, match="--contact"):
        async for record in verify(iter(PUBLIC), VerifySettings(), Gate()):
            records.append(record)
    assert len(checked) == len(records) == 256


async def test_a_contact_lifts_that_limit(checked):
    assert len(await verified(*PUBLIC, gate=Gate(contact="https://192.0.2.10/"))) == 300


def test_only_distinct_public_addresses_that_may_be_sent_to_count():
    gate = Switch()
    gate.state = AddressSet.of("12.0.0.0/8")
    rule = ContactRule(gate)
    for ip, _ in PUBLIC[:256] * 2:
        for address in ip, ip + (1 << 24), ip - (1 << 24):  # public, excluded, private
            rule.count(address)
    with pytest.raises(InputError):
        rule.count(ip_address("13.0.0.1"))
