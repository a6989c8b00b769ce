"""What a run stores about Retry, bystanders, names, DDR's ports and a scout's coverage."""

import asyncio
import json
import signal
from dataclasses import replace
from ipaddress import IPv4Address

import pytest

from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.inventory.quota import StoredQuota
from doqscan.inventory.scans import known_endpoints, load_shard, remembered_names
from doqscan.inventory.writing.batch import Batch
from doqscan.inventory.writing.recorder import Recorder
from doqscan.jobs.job import Job
from doqscan.jobs.known import only_known
from doqscan.jobs.run import run_job
from doqscan.jobs.shard import Filing, file_scan
from doqscan.lab.block import Answer, Block
from scanner.settings import ScanSettings
from tests.commands import started, value
from tests.inventories import address, new_scan, record, responder, rows, scan, week
from tests.lab import DO53, DOX, Host, serving
from tests.postgres import query
from tests.waiting import eventually
from tests.wire import watching_loopback
from verifier.settings import VerifySettings

pytestmark = pytest.mark.usefixtures("sealed")

CHURN = "SELECT doq, appeared, gone, not_rescanned FROM adoption_weekly JOIN churn_weekly USING (week)"


def job(targets="127.53.0.0/28", verify=None, ask_ddr=False, **scanning):
    scanning = {"probes": ("initial",), "cooldown": 0.5, "seed": 1} | scanning
    verifying = VerifySettings(basic=True, **verify or {})
    return Job(ScanSettings(AddressSet.of(targets), **scanning), verifying, ask_ddr=ask_ddr)


async def filed(inventory, job):
    with Gate(allow_reserved=True) as gate:
        return await file_scan(inventory, job, gate, Filing("here", week(0)))


async def run(inventory, job, number=0):
    with Gate(allow_reserved=True) as gate:
        return await run_job(inventory, job, gate, Filing("here", week(number)))


@pytest.mark.long
async def test_the_retry_that_the_probe_used_up_is_in_the_record(inventory):
    with serving([Host("127.53.0.1", retry_once=True), Host("127.53.0.2")]):
        await run(inventory, job())
    stored = await rows(inventory, "SELECT host(ip), retry FROM resolver_details ORDER BY ip")
    assert stored == [("127.53.0.1", True), ("127.53.0.2", False)]


async def test_a_retry_counts_whenever_it_is_stored_and_only_in_its_own_scan(inventory):
    def retry(host):
        return type(each := responder(host))(**vars(each) | {"reply": "retry"})

    records = [
        record(1),
        record(2),
        record(2, 784),
        record(3),
        record(4, status="failed", failure="excluded"),
    ]
    records = [each | {"retry": False} for each in records]
    await scan(inventory, 0, records)
    scan_id = await new_scan(inventory, 1)
    async with Recorder(inventory, scan_id) as recorder:
        recorder.add_responders([retry(1), retry(4)])
        recorder.add_records(records[1:4])
    async with Recorder(inventory, scan_id) as resumed:
        resumed.add_responders([retry(2)])
        resumed.add_records([records[0], records[4]])
    drew = "SELECT scan_id, ip, port FROM verifications WHERE record -> 'retry' = 'true' ORDER BY ip"
    assert await rows(inventory, drew) == [(2, address(1), 853), (2, address(2), 853)]


@pytest.mark.parametrize(
    ("answer", "survey", "failure", "surveyed"),
    [
        (Answer.FOREIGN, "all", "no_common_version", 6),
        (Answer.CLOSE, "resolvers", "no_common_alpn", 0),
        (Answer.CIRCLES, "all", "no_common_version", 6),
    ],
)
async def test_a_block_that_answers_everywhere_is_spared_over_all_shards(
    inventory, devices, answer, survey, failure, surveyed
):
    block = Block("127.55.0.0/26", answer)
    hidden = block.resolvers(2)
    hidden[1] = replace(hidden[1], needs_name=True)
    shard = job(
        block.network, {"survey": survey, "timeout": 1, "protocols": ("doq", "dot")}, ports=(853,), shards=2
    )
    with serving(hidden, block=block):
        await asyncio.gather(*(run(inventory, shard.scanning(shard=number)) for number in (0, 1)))
    found = "SELECT host(ip) FROM verifications WHERE verified AND dot ORDER BY ip"
    assert await rows(inventory, found) == [(host.ip,) for host in hidden]
    others = "SELECT failure, count(DISTINCT ip), count(dot) FROM verifications WHERE NOT verified GROUP BY 1"
    assert await rows(inventory, others) == [(failure, 62, surveyed)]


@pytest.mark.long
async def test_a_settled_endpoint_gets_no_further_packet(inventory):
    hosts = [Host(f"127.53.0.{n}", versions=(0xFACEB002,)) for n in (1, 2)]
    with serving(hosts), watching_loopback() as wire:
        await run(inventory, job(verify={"survey": "resolvers"}, ports=(853,)))
    assert [len(wire.times_to(host.ip)) for host in hosts] == [1, 1]
    stored = await rows(inventory, "SELECT record, time FROM verifications ORDER BY ip")
    assert [(each["ip"], each["port"], each["versions"], each["time"]) for each, _ in stored] == [
        (host.ip, 853, ["0xfaceb002"], f"{time:%Y-%m-%dT%H:%M:%SZ}")
        for host, (_, time) in zip(hosts, stored, strict=True)
    ]


async def test_a_prefix_has_eight_places_in_a_week_and_a_resolver_gives_its_own_back(inventory):
    recheck, sweep = [await new_scan(inventory, settings={"stage": stage}) for stage in ("recheck", "sweep")]

    async def surveyed(ration, ip, for_name, resolver=False):
        async with ration.place(address(ip), for_name) as granted:
            await asyncio.sleep(0.01)
            if granted and resolver:
                await ration.give_back(address(ip))
            return granted

    first, second = (
        StoredQuota(inventory, recheck, VerifySettings()),
        StoredQuota(inventory, sweep, VerifySettings()),
    )
    assert [await surveyed(first, host, False) for host in range(8)] == [True] * 6 + [False] * 2
    assert await asyncio.gather(*(surveyed(second, n, True, True) for n in range(10, 15))) == [True] * 5
    assert [await surveyed(second, host, True) for host in (20, 21, 22, 0, 256)] == [
        True,
        True,
        False,
        True,
        True,
    ]
    assert (
        await surveyed(StoredQuota(inventory, await new_scan(inventory), VerifySettings()), 22, False) is True
    )
    in_48 = [await surveyed(first, f"2001:db8:{n // 7}:{n}::1", False) for n in range(8)]
    assert in_48 == [True] * 6 + [False, True]


async def test_the_last_name_of_each_endpoint_is_remembered(inventory):
    await scan(inventory, 2, [record(1, server_name="new.test"), record(2), record(3, server_name="a b")])
    await scan(inventory, 1, [record(n, server_name="old.test") for n in (1, 2)])
    await scan(inventory, 3, [record(1, status="failed", server_name="tried.test")])
    assert await remembered_names(inventory) == {(address(1), 853): "new.test", (address(2), 853): "old.test"}


@pytest.mark.long
@pytest.mark.parametrize("as_resolver", [["--verified"], []])
async def test_a_name_that_is_imported_once_keeps_a_strict_server_counted(
    inventory, doqscan, tmp_path, as_resolver
):
    (tmp_path / "known.csv").write_text("ip,port,server_name\n127.53.0.1,853,dns.lab.test\n")
    doqscan("import", "known.csv", *as_resolver, "--date", week(0))
    with serving([Host("127.53.0.1", needs_name=True), Host("127.53.0.2", needs_name=True)]):
        for number in (1, 2):
            await run(inventory, job(), number)
    counted = (
        "SELECT week, host(ip), record ->> 'server_name' FROM sightings WHERE NOT imported ORDER BY week"
    )
    assert await rows(inventory, counted) == [
        (week(number), "127.53.0.1", "dns.lab.test") for number in (1, 2)
    ]


@pytest.mark.long
async def test_ports_from_ddr_are_counted_rechecked_and_gone_only_when_looked_for(inventory):
    both = Host("127.53.0.1", ports=(853, 8530), ddr=True, protocols=DO53)
    unscanned = Host("127.53.0.2", ports=(8531,), ddr=True, protocols=DO53)
    relay = Host("127.53.0.3", ports=(8530,), ddr=True, relays_ddr=True, protocols=DO53)
    following = job(verify={"follow_ddr": True})
    with serving([both, unscanned, relay]):
        first = await run(inventory, replace(following, ask_ddr=True), 0)
        await run(
            inventory,
            replace(following, scan=only_known(following.scan, await known_endpoints(inventory))),
            1,
        )
    assert (first.responders, first.resolvers, first.unverified) == (1, 2, 0)
    with serving([unscanned]):
        for shard in (0, 1):
            await run(inventory, following.scanning(shards=2, shard=shard), 2)
        await run(inventory, job(), 3)
    found = "SELECT scan_id, host(ip), port FROM verifications WHERE verified ORDER BY 1, 2, 3"
    all_three = [(both.ip, 853), (both.ip, 8530), (unscanned.ip, 8531)]
    assert await rows(inventory, found) == [(n, *end) for n in (1, 2) for end in all_three] + [
        (3, *all_three[2])
    ]
    assert await rows(inventory, CHURN) == [(2, 2, 0, 0), (2, 0, 0, 0), (1, 0, 1, 0), (0, 0, 0, 1)]


@pytest.mark.long
async def test_a_port_from_ddr_that_a_crash_cut_off_is_verified_on_resuming(inventory):
    following, gate = job("127.53.0.1", {"follow_ddr": True}), Gate(allow_reserved=True)
    scan_id = await filed(inventory, following)
    designation = {"priority": 1, "target": "dns.lab.test", "alpns": ["doq"], "port": 8530, "own": True}
    async with Recorder(inventory, scan_id) as recorder:
        recorder.add_records([record("127.53.0.1", status="failed", ddr=[designation])])
    with serving([Host("127.53.0.1", ports=(8530,), needs_name=True)]), gate:
        await run_job(inventory, following, gate, scan_id)
    assert await rows(inventory, "SELECT port FROM resolvers") == [(8530,)]


def test_asking_for_ddr_is_refused_for_more_than_a_list():
    with pytest.raises(InputError, match="at most 16,777,216 addresses"):
        job("10.0.0.0/7", ask_ddr=True)


async def test_a_scouted_scan_covers_what_its_shards_probed_even_if_a_batch_comes_twice(inventory):
    scouted = job("127.9.0.0/24", scout=True, shards=2)
    scan_id = await filed(inventory, scouted)
    for shard, host, state in ((0, 1, "interrupted"), (1, 2, "finished"), (0, 3, "finished")):
        async with Recorder(inventory, scan_id, shard) as recorder:
            recorder.cover(AddressSet.of(address(host)))
            await recorder.finish(state)
    last = Batch(scan_id, 0, 2, covered=AddressSet.of(address(3)), state="finished")
    async with inventory.pool.acquire() as connection:
        await Batch.from_line(last.to_line()).store(connection)
    covers = "SELECT ip FROM unnest($1::inet[]) ip WHERE scan_covers(1, ip, 784)"
    assert await rows(inventory, covers, list(map(address, range(5)))) == [(address(n),) for n in (1, 2, 3)]
    assert await rows(inventory, "SELECT partial, addresses, endpoints FROM scan_overview") == [(True, 3, 9)]


@pytest.mark.long
def test_a_scouted_run_is_exact_across_a_kill_and_loses_nobody_without_dot(doqscan, database, tmp_path):
    with_dot = [Host(f"127.53.{n % 2}.{10 + n}", protocols=DOX) for n in range(12)]
    no_dot, quits_doq = Host("127.53.0.200"), with_dot[0]
    known = "".join(f"{host.ip}:853\n" for host in (no_dot, *with_dot))
    doqscan("import", "-", "--verified", "--date", week(0), input=known)
    options = ("--allow-reserved", "--basic", "-c", "0.5", "--date", week(1), "--format", "json")
    with serving([no_dot, replace(quits_doq, ports=()), *with_dot[1:]]):
        with started("run", "127.53.0.0/23", "--scout", "-r", "60", *options, log=tmp_path / "log") as first:
            eventually(lambda: value(database, "SELECT count(*) > 1 FROM scouted_pieces"))
            first.send_signal(signal.SIGKILL)
        done = doqscan("run", "--resume", "2", "-r", "2000", "--format", "json")
    [outcome] = json.loads(done.stdout)
    assert (outcome["accepted"], outcome["responders"], outcome["resolvers"]) == (12, 11, 11)
    assert "12 addresses accepted the SYN, 11 replied over QUIC" in done.stderr
    everyone = list(AddressSet.of("127.53.0.0/23").addresses())
    covered = query(database, "SELECT ip FROM unnest($1::inet[]) ip WHERE scan_covers(2, ip, 853)", everyone)
    assert {row["ip"] for row in covered} == {IPv4Address(host.ip) for host in with_dot}
    assert tuple(query(database, CHURN)[1].values()) == (11, 0, 1, 1)
    assert value(database, "SELECT complete FROM adoption_weekly ORDER BY week DESC") is False


@pytest.mark.long
async def test_a_packed_batch_is_stored_whole_and_once(inventory):
    scan_id, hosts = await new_scan(inventory), [*range(6000), "::1"]
    async with Recorder(inventory, scan_id) as recorder:
        for _ in range(2):
            recorder.add_alike(record(0, status="failed"), list(map(responder, hosts)))
            recorder.add_responders(map(responder, hosts))
        batch = recorder._collect()
    assert (len(batch.packed), batch.responders, batch.alike) == (4, [], [])
    async with inventory.pool.acquire() as connection:
        for _ in range(2):
            await Batch.from_line(batch.to_line()).store(connection)
    stored = (
        "SELECT ip, port, time, probe FROM responders JOIN verifications USING (ip, port, time) ORDER BY ip"
    )
    expected = [(each.ip, 853, each.time, "initial") for each in map(responder, hosts)]
    assert await rows(inventory, stored) == expected


async def test_a_scouted_scan_that_dies_after_its_last_batch_makes_nobody_gone_in_error(inventory):
    await scan(inventory, -1, [1, 2])
    scan_id = await filed(inventory, job("127.9.0.0/24", scout=True))
    async with Recorder(inventory, scan_id), inventory.pool.acquire() as connection:
        await Batch(scan_id, 0, 1, covered=AddressSet.of(address(1)), state="finished").store(connection)
    assert (await rows(inventory, CHURN))[1] == (0, 0, 0, 2)
    await load_shard(inventory, scan_id)
    assert (await rows(inventory, CHURN))[1] == (0, 0, 1, 1)
