"""A week says which share of the resolvers it probably found."""

import random

import pytest

from doqscan.inventory.reading.status import read_status
from doqscan.inventory.writing.recorder import Recorder
from doqscan.operations.metrics import exposition
from tests.inventories import import_files, record, rows, scan, suspect

RECALL = "SELECT recall, recall_low, recall_high FROM adoption_weekly"
UNKNOWN = (None, None, None)


def found(hosts, lost=0, **more):
    return [record(host, probed=(), first_packet_lost=n < lost, **more) for n, host in enumerate(hosts)]


async def recalls(inventory):
    return [recall for recall, _, _ in await rows(inventory, RECALL)]


async def test_a_first_week_misses_as_many_probes_as_first_packets(inventory):
    await scan(
        inventory, 0, [*found(range(200), lost=20), record(999, status="failed", first_packet_lost=True)]
    )
    # Wilson gives 6.57% to 14.94% of loss: 14.06 to 35.13 are missed, around 22.22. Chance adds 9.74.
    assert await rows(inventory, RECALL) == [(0.9, 0.8389, 0.9546)]
    await suspect(inventory, 0)
    metrics = exposition(await read_status(inventory)).splitlines()
    assert [line for line in metrics if line.startswith("doqscan_week_recall")] == [
        "doqscan_week_recall 0.9",
        "doqscan_week_recall_low 0.8389",
        "doqscan_week_recall_high 0.9546",
    ]


async def test_a_probe_that_draws_retry_is_at_risk_both_ways_whatever_the_verifier_drew(inventory):
    # A tenth is lost each way, so 81% of the probes get their Retry.
    await scan(inventory, 0, found(range(100), lost=10, first_reply_stateless=False), reply="retry")
    await scan(inventory, 1, found(range(100, 300), lost=38, first_reply_stateless=True), reply="retry")
    assert await recalls(inventory) == [0.81, pytest.approx(0.81, abs=0.001)]


async def test_a_partial_hello_is_at_risk_both_ways_and_weeks_without_one_keep_their_recall(inventory):
    await scan(inventory, 0, found(range(100), lost=10))
    await scan(inventory, 1, found(range(100, 200), lost=10), state="interrupted")
    async with Recorder(inventory, 2) as recorder:
        recorder.checkpoint({"partial_hello": True}, {})
        await recorder.finish("finished")
    assert await recalls(inventory) == [0.9, 0.81]


async def test_no_loss_among_few_resolvers_proves_little(inventory):
    await scan(inventory, 0, found(range(4)))
    assert await rows(inventory, RECALL) == [(1.0, 0.51, 1.0)]


async def test_known_resolvers_were_asked_twice_and_newcomers_were_not(inventory):
    await scan(inventory, 0, found(range(100), lost=20))
    await scan(inventory, 1, found(range(100), lost=20))
    await scan(inventory, 2, found(range(200), lost=40))
    assert await recalls(inventory) == [0.8, 1 - 0.2**3, round(200 / (100 / 0.992 + 100 / 0.8), 4)]


async def test_each_scan_port_and_answered_probe_is_a_chance(inventory):
    for _ in range(2):
        await scan(inventory, 0, found(range(10), lost=2))
    await scan(inventory, 1, found(range(10, 20), lost=2), probes=["initial", "zero"])
    await scan(inventory, 2, found(range(20, 30), lost=2), probes=["initial", "zero"], answer=["initial"])
    on_853 = found(range(30, 40), lost=2)
    await scan(inventory, 3, on_853 + [each | {"port": 784} for each in on_853])
    await scan(inventory, 4, found(range(40, 50), lost=2))
    await scan(inventory, 4, [], covers="127.9.1.0/24")
    await scan(inventory, 4, [], state="interrupted")
    assert await recalls(inventory) == [0.96, 0.96, 0.8, 0.96, 0.8]


async def test_without_evidence_recall_is_unknown(inventory, tmp_path):
    await import_files(inventory, tmp_path, 0, '{"ip": "127.9.0.1", "port": 853, "first_packet_lost": false}')
    await scan(inventory, 1, [1, 2])  # as earlier versions stored them
    await scan(inventory, 2, [])
    await scan(inventory, 3, found([1, 2]), state="interrupted")
    assert await rows(inventory, RECALL) == [UNKNOWN] * 4


async def test_a_path_that_loses_every_first_packet_has_a_recall_near_zero(inventory):
    await scan(inventory, 0, found(range(3), lost=3))
    ((recall, low, high),) = await rows(inventory, RECALL)
    assert 0 < low < recall == 0.01 < high <= 1


@pytest.mark.parametrize("loss", [0.02, 0.04, 0.1])
async def test_the_interval_holds_the_truth_in_nineteen_weeks_of_twenty(inventory, loss):
    chance, held, weeks = random.Random(1).random, 0, 400
    for _ in range(weeks):
        seen = sum(chance() > loss for _ in range(1000))
        lost = sum(chance() < loss for _ in range(seen))
        ((_, low, high),) = await rows(
            inventory, "SELECT * FROM estimate_recall($1, $2, $3)", seen, lost, [seen]
        )
        held += low <= seen / 1000 <= high
        assert high - low < 0.065
    assert 0.92 <= held / weeks <= 0.98
