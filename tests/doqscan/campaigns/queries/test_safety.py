"""The gate, opt-outs and the contact rule, before and during a measurement."""

import asyncio
import json
import socket
import time
from contextlib import asynccontextmanager
from ipaddress import ip_address

import dns.message
import pytest

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.campaigns.queries.rounds import Measurement
from doqscan.campaigns.queries.settings import MeasureSettings
from doqscan.campaigns.storage import create_campaign
from doqscan.exclusions.settings import GateSettings
from tests.doqscan.campaigns.queries.rig import measure, targets
from tests.inventories import opt_out
from tests.waiting import until

IP = "127.53.71.1"
PUBLIC = [ip_address("8.0.0.0") + number for number in range(257)]  # only ever planned for


class Resolver(asyncio.DatagramProtocol):
    """Answers over UDP after `delay`, and notes when it was asked."""

    def __init__(self, delay):
        self.delay, self.asked = delay, []

    def connection_made(self, transport):
        self.transport = transport
        self.options = {"protocols": ["do53_udp"], "do53_port": transport.get_extra_info("sockname")[1]}

    def datagram_received(self, data, peer):
        self.asked.append(time.monotonic())
        answer = dns.message.make_response(dns.message.from_wire(data)).to_wire()
        asyncio.get_running_loop().call_later(self.delay, self._answer, answer, peer)

    def _answer(self, answer, peer):
        if not self.transport.is_closing():
            self.transport.sendto(answer, peer)

    async def has_heard(self, count):
        await until(lambda: len(self.asked) >= count)


@asynccontextmanager
async def resolving(delay=0.0):
    loop = asyncio.get_running_loop()
    transport, resolver = await loop.create_datagram_endpoint(lambda: Resolver(delay), (IP, 0))
    try:
        yield resolver
    finally:
        transport.close()


class Switch:
    """A source of exclusions that a test can break."""

    broken = False

    def load(self):
        if self.broken:
            raise DoqscanError("switched off")
        return self.nothing

    def close(self):
        pass

    nothing = AddressSet()


@pytest.mark.long
@pytest.mark.parametrize("schedule", [{"mode": "reused", "batch": 1000}, {"rounds": 60, "every": 0.1}])
async def test_an_opt_out_ends_a_connection_or_a_campaign_within_five_seconds(inventory, schedule):
    async with resolving(delay=0.03) as resolver:
        gate = GateSettings(allow_reserved=True).build(inventory.location)
        running = asyncio.create_task(measure(IP, gate=gate, **resolver.options, **schedule))
        await resolver.has_heard(5)
        await opt_out(inventory, IP)
        opted_out = time.monotonic()
        samples = await running
    assert resolver.asked[-1] - opted_out < 5
    assert len(samples) < 60
    assert {sample.failure for sample in samples} <= {None}


@pytest.mark.long
async def test_a_pause_sends_nothing_and_costs_the_host_no_failure():
    switch = Switch()
    gate = Gate(allow_reserved=True, sources=[switch])
    async with resolving(delay=0.05) as resolver:
        options = {"mode": "reused", "batch": 60, "timeout": 2, **resolver.options}
        running = asyncio.create_task(measure(IP, gate=gate, **options))
        await resolver.has_heard(3)
        switch.broken = True
        await until(lambda: gate.current() is None)
        await asyncio.sleep(0.2)
        heard = len(resolver.asked)
        await asyncio.sleep(2.5)
        assert len(resolver.asked) == heard
        switch.broken = False
        samples = await running
    assert [(sample.position, sample.rcode) for sample in samples] == [(n, "NOERROR") for n in range(1, 61)]


@pytest.mark.parametrize("how", ["reserved", "blocklist", "allowlist", "mapped", "opt-out"])
def test_an_excluded_address_gets_no_packet_and_no_sample(doqscan, tmp_path, database_url, how):
    (tmp_path / "this").write_text(IP)
    (tmp_path / "other").write_text("127.53.71.2")
    if how == "opt-out":
        doqscan("optout", "add", IP)
    flags = {"blocklist": ["-b", "this"], "mapped": ["-b", "this"], "allowlist": ["-w", "other"]}.get(how, [])
    flags += ["--allow-reserved"] * (how != "reserved")
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind((IP, 0))
        listener.setblocking(False)
        target = f"[::ffff:{IP}]" if how == "mapped" else IP
        endpoint = f"{target}:{listener.getsockname()[1]}"
        done = doqscan(
            "measure", endpoint, "--protocols", "doq", "--timeout", 0.1, "--format", "jsonl", *flags
        )
        with pytest.raises(BlockingIOError):
            listener.recv(2000)
    by = {"reserved": "the reserved", "allowlist": "the allowlist", "opt-out": "opt-outs"}.get(how)
    assert done.stdout == "" and f"every target is excluded, by {by or 'the blocklist'}" in done.stderr


def test_an_unreadable_register_stops_everything(doqscan, tmp_path):
    nowhere = f"postgresql:///doqscan?host={tmp_path}"
    done = doqscan("measure", IP, "--allow-reserved", "--db", nowhere, status=1)
    assert done.stdout == "" and "cannot reach the inventory" in done.stderr


async def test_many_public_addresses_need_a_contact(inventory):
    settings = MeasureSettings()
    many = targets(PUBLIC, settings)
    with Gate() as gate:
        Measurement(many[:256], settings, gate, "here", print)
        with pytest.raises(InputError, match="--contact"):
            Measurement(many, settings, gate, "here", print)
        with pytest.raises(InputError, match="--contact"):
            await create_campaign(inventory, many, settings, gate, ["here"])
    with Gate(contact="https://192.0.2.10/") as gate:
        Measurement(many, settings, gate, "here", print)


def test_a_dry_run_needs_no_contact_and_makes_no_inventory(doqscan, home, tmp_path):
    (tmp_path / "block").write_text("8.0.0.0/30")
    arguments = [
        "8.0.0.0/23",
        "-b",
        "block",
        "--rounds",
        84,
        "--every",
        "2h",
        "--dry-run",
        "--format",
        "json",
    ]
    assert json.loads(doqscan("measure", *arguments).stdout) == [
        {
            "addresses": 508,
            "excluded": 4,
            "public": 508,
            "rounds": 84,
            "measurements": 508 * 6 * 84,
            "queries": 508 * 6 * 84 * 2,
            "seconds": 83 * 7200,
        }
    ]
    assert not home.exists()
