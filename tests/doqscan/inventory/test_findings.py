"""The view findings_weekly agrees with the checks of `doqscan check`, and reaches trends and the report."""

import random
from collections import defaultdict
from datetime import UTC, datetime, timedelta

from doqscan.report.findings import findings
from doqscan.report.snapshot import take_snapshot
from tests.inventories import address, import_files, record, rows, scan, week
from verifier.conformance.catalogue import CHECKS
from verifier.record import Certificate, Failure, Framing, Record, Status

NOW = datetime(2026, 6, 1, 8, tzinfo=UTC)


def drawn(draw, host, port):
    def any_of(*values):
        return draw.choice(values)

    status, name = any_of(Status.HANDSHAKE, Status.ANSWERED, Status.RESOLVES), any_of(None, "dns.lab.test")
    leaf = Certificate(
        sha256=f"{draw.getrandbits(256):064x}",
        names=any_of((), ("dns.lab.test",)),
        trusted=any_of(True, False),
        valid_for_address=any_of(True, False),
        valid_for_name=name and any_of(True, False),
        not_after=any_of(None, *(NOW + timedelta(days=14, seconds=more) for more in (-(9**7), 0, 1, 9**7))),
    )
    return Record(
        ip=address(host),
        port=port,
        time=NOW,
        status=status,
        failure=any_of(None, Failure.TIMEOUT, Failure.LOCAL_ERROR) if status is Status.HANDSHAKE else None,
        server_name=name,
        certificate=any_of(None, leaf, leaf),
        quic_version=any_of(None, "v1", "draft-29"),
        alpn=any_of("doq", "doq-i02"),
        alpns=any_of((), ("doq", "doq-i02"), ("doq-i02",)),
        exhaustive=any_of(None, True, False),
        framing=any_of(None, *Framing),
        amplification_limited=any_of(None, True, False),
        resumption=any_of(None, True, False),
        ticket_lifetime=any_of(None, 7199, 7200),
    )


def lacks_a_name(record):
    leaf = record.certificate
    return leaf and leaf.names and not record.server_name and not leaf.valid_for_address


async def test_the_view_judges_each_address_as_the_checks_do(inventory):
    draw, expected = random.Random(1), []
    for number in (0, 1):
        records = [
            drawn(draw, host, port) for host in range(1, 90) for port in draw.sample((853, 784), host % 3)
        ]
        await scan(inventory, number, [each.to_json() for each in records])
        for check in (each for each in CHECKS[1:] if each.of_record):
            results = defaultdict(set)
            for each in records:
                if (outcome := check.of_record(each)) and not (check.name == "name" and lacks_a_name(each)):
                    results[each.ip].add(outcome.result)
            best = ["pass" if "pass" in found else min(found) for found in results.values()]
            assert len(set(best)) == 2
            expected.append((week(number), check.name, len(best), *map(best.count, ("pass", "warn", "fail"))))
    assert (
        await rows(inventory, "SELECT week, finding, judged, passed, warned, failed FROM findings_weekly")
        == expected
    )


async def test_what_a_record_does_not_say_is_not_judged(inventory, tmp_path):
    await import_files(inventory, tmp_path, 0, [1, 2])
    odd = {"resumption": True, "ticket_lifetime": "long"}
    await scan(inventory, 1, [record(1, **odd), record(2, 784), record(3, 784), record(4, status="failed")])
    assert await rows(inventory, "SELECT week, finding, judged, share FROM findings_weekly") == [
        (week(1), "answer", 3, 0),
        (week(1), "port", 3, 2 / 3),
        (week(1), "version", 3, 0),
        (week(1), "alpn", 3, 0),
        (week(1), "resumption", 1, 0),
    ]
    async with take_snapshot(inventory) as snapshot:
        (table,) = (await findings(snapshot)).blocks
    assert table.rows[1][:5] == ["port", "Not on port 853", 3, 0, 2]
