"""`optout check` says that an address was probed only if it was."""

import json
import logging
from ipaddress import IPv4Network, ip_address

import pytest

from blocklists.sets import AddressSet
from doqscan.inventory.probed import last_contact
from doqscan.inventory.writing.recorder import Recorder
from tests.commands import started
from tests.inventories import address, new_scan, responder, scan
from tests.scanner.hosts import answering, silent
from tests.waiting import eventually

NETWORK = IPv4Network("127.9.0.0/26")


@pytest.mark.long
@pytest.mark.parametrize(
    "limits",
    [[("-n", 10)], [("-n", 7, "--shards", 3, "--shard", shard) for shard in (0, 2)], [("-n", 10, "--scout")]],
    ids=["most targets", "two of three shards", "scout"],
)
async def test_a_run_that_stops_short_has_probed_just_what_was_sent(doqscan, inventory, sealed, limits):
    flags = ("--allow-reserved", "-c", 0, "-e", 5, "--db", inventory.location.url)
    listed = {line.partition(":")[0] for more in limits for line in listing(doqscan, *flags, *more)}
    with answering(silent, ports=(784, 853, 8853)) as hosts:
        for more in limits:
            doqscan("run", NETWORK, *flags, *more)
    assert "--scout" in limits[0] or {ip for ip, _ in hosts.endpoints()} == listed
    assert {str(ip) for ip in NETWORK if (await last_contact(inventory, ip)).get("last_scan")} == listed
    spared = next(ip for ip in NETWORK if str(ip) not in listed)
    for ip, expected in ((min(listed), 1), (spared, None)):
        [row] = json.loads(doqscan("optout", "check", ip, *flags[-2:], "--format", "json").stdout)
        assert (row["last_scan"], bool(row["last_probed"])) == (expected, bool(expected))


def listing(doqscan, *flags):
    return doqscan("run", NETWORK, *flags, "--list-targets").stdout.split()


async def test_a_scan_that_may_have_left_it_out_does_not_count_unless_it_replied(inventory, caplog):
    first, second = await scan(inventory, 0, []), await new_scan(inventory, 1)
    async with Recorder(inventory, second) as recorder:
        recorder.add_responders([responder(2)])
        recorder.uncover(AddressSet.of(address(1), address(2)))
        await recorder.finish("finished")
    await scan(inventory, 2, [], state="interrupted")
    with caplog.at_level(logging.INFO):
        found = [await last_contact(inventory, ip) for ip in (*map(address, (1, 2, 3)), ip_address("::1"))]
    assert [each.get("last_scan") for each in found] == [first, second, second, None]
    assert caplog.messages == [f"scan {second} may have probed it, before it was excluded or lost its route"]


@pytest.mark.long
async def test_an_optout_during_a_scan_does_not_hide_that_it_was_probed_before(
    doqscan, inventory, sealed, tmp_path
):
    db, asked = ("--db", inventory.location.url), IPv4Network("127.9.0.0/27")
    run = (
        "run",
        NETWORK,
        "-p",
        853,
        "--probe",
        "initial",
        "-r",
        10,
        "-c",
        0,
        "-e",
        1,
        "--allow-reserved",
        *db,
    )
    with answering(silent) as hosts, started(*run, log=tmp_path / "log") as running:
        eventually(lambda: len(hosts.arrivals) >= 32)
        doqscan("optout", "add", asked, *db)
        assert running.wait(60) == 0
    early, probed = ({ip for ip, _ in some} for some in (hosts.endpoints()[:10], hosts.endpoints()))
    said = {str(ip) for ip in NETWORK if (await last_contact(inventory, ip)).get("last_scan")}
    assert early <= said <= probed and len(probed) < 64
    assert any(ip_address(ip) in asked for ip in early)
