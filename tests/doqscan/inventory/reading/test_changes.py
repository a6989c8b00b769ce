"""`changes` and `history`."""

import pytest

from tests.doqscan.inventory.test_operators import certified
from tests.inventories import import_files, opt_out, record, rows, scan, suspect, week


def table(done):
    return [line.removeprefix("127.9.0.") for line in done.stdout.splitlines()[1:]]


async def changes(inventory, since=0, until=1):
    sql = "SELECT ip - '127.9.0.0', change, detail FROM changes_between($1, $2)"
    return await rows(inventory, sql, week(since), week(until))


async def test_each_kind_of_change_between_any_two_weeks(inventory, doqscan):
    lying = {"honest": False, "dnssec": True, "filters": ["ads", "malware"]}
    before = [
        *(certified(n, "dns.a.org") for n in (1, 2, 3, 4, 8)),
        certified(5, "b.org"),
        record(6, quic_version="draft-29", alpn="dq", supports=["doh"]),
        record(7, audit={"honest": True, "dnssec": None, "filters": []}),
    ]
    after = [
        certified(1, "dns.a.org", more={"protocols": {}}),  # what was not probed has not changed
        certified(8, "dns.a.org", trusted=False, problem="expired"),
        record(6, supports=["dot"]),
        record(7, audit=lying),
        certified(9, "dns.a.org"),
        certified(10, "b.org"),
    ]
    await scan(inventory, 0, before)
    await scan(inventory, 1, after[:1])
    await scan(inventory, 2, after, less=[3])
    await opt_out(inventory, 4)
    assert table(doqscan("changes", "--since", "2026-01-07")) == [
        "2,gone,a.org,",
        "6,changed,,version: draft-29 -> v1; alpn: dq -> doq; dot: false -> true; doh: true -> false",
        "7,changed,,honest: true -> false; filters: none -> ads malware",
        "8,changed,a.org,trusted: true -> false",
        "9,appeared,a.org,",
        "10,moved,b.org,from 127.9.0.5",
    ]
    assert [line.split(",")[1] for line in table(doqscan("changes"))] == ["appeared"] * 5
    assert len(await rows(inventory, "TABLE latest_changes")) == 5
    assert [line.split(",")[1] for line in table(doqscan("changes", "--week", "2026-W03"))] == ["gone"] * 6


def self_signed(host, key, **more):
    return certified(host, "dns.google", key=key, trusted=False, **more)


MOVE, NO_MOVE = [(2, "moved", "from 127.9.0.1")], [(1, "gone", None), (2, "appeared", None)]


@pytest.mark.long
@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([self_signed(1, "aa")], [self_signed(2, "aa")], MOVE),
        ([certified(1, "a.org", key="aa")], [certified(2, "a.org", key="bb")], MOVE),
        ([self_signed(1, None, sha256="cc")], [self_signed(2, "aa", sha256="cc")], MOVE),
        ([self_signed(1, "aa"), self_signed(1, "aa", port=784)], [self_signed(2, "aa")], MOVE),
        ([self_signed(1, "aa")], [self_signed(2, "bb")], NO_MOVE),
        ([self_signed(n, "aa") for n in (1, 3)], [self_signed(n, "aa") for n in (2, 3)], NO_MOVE),
        ([self_signed(1, "aa")], [self_signed(n, "aa") for n in (2, 3)], [*NO_MOVE, (3, "appeared", None)]),
        (
            [certified(1, "a.org", key="aa")],
            [certified(2, "b.org", key="aa"), certified(3, "a.org", key="bb")],
            [*MOVE, (3, "appeared", None)],
        ),
        (
            [self_signed(1, "aa"), self_signed(1, "bb", port=784)],
            [self_signed(2, "aa"), self_signed(3, "bb")],
            [*NO_MOVE, (3, "appeared", None)],
        ),
    ],
    ids=[
        "key",
        "name",
        "old record",
        "two ports",
        "claimed name",
        "shared",
        "split",
        "key first",
        "two keys",
    ],
)
async def test_a_move_needs_an_identity_that_one_address_had_and_one_has(inventory, before, after, expected):
    await scan(inventory, 0, before)
    await scan(inventory, 1, after)
    assert await changes(inventory) == expected


async def test_nobody_moves_from_where_we_did_not_look_or_may_not_tell(inventory):
    await scan(inventory, 0, [self_signed(1, "aa")])
    await scan(inventory, 1, [self_signed(2, "aa")], less=[1])
    for number in (2, 3):
        await scan(inventory, number, [self_signed(2, "aa")])
    await suspect(inventory, 2)
    assert [await changes(inventory, 0, n) for n in (1, 2, 3)] == [NO_MOVE[1:], NO_MOVE[1:], MOVE]
    await opt_out(inventory, 1)
    assert await changes(inventory, 0, 3) == NO_MOVE[1:]


async def test_a_port_that_was_not_scanned_is_no_change_and_a_new_port_is_compared(inventory):
    await scan(inventory, 0, [1, record(1, 784, alpn="dq"), record(2, 784, alpn="dq")])
    await scan(inventory, 1, [1, 2], ports=[853])
    assert await changes(inventory) == [(2, "changed", "alpn: dq -> doq")]


async def test_a_week_that_cannot_be_compared_is_named(inventory, doqscan):
    await scan(inventory, 0, [1])
    await scan(inventory, 1, [1])
    assert (
        "2026-02-02; the nearest is 2026-01-12" in doqscan("changes", "--week", "2026-02-03", status=2).stderr
    )
    assert "a week before" in doqscan("changes", "--since", "2026-01-13", status=2).stderr


@pytest.mark.long
async def test_history_tells_away_from_not_scanned(inventory, doqscan, tmp_path):
    ours = [certified(1, "*.dns.a.org"), certified(2, "other.a.org"), certified(3, "other.a.org")]
    await scan(inventory, 0, [])
    await scan(inventory, 1, [*ours, certified(1, "*.dns.a.org", port=784)])
    await scan(inventory, 2, [], ports=[853], less=[2])
    await scan(inventory, 3, [], state="interrupted")
    await import_files(inventory, tmp_path, 4, [1])
    await opt_out(inventory, 3)

    def history(subject):
        lines = (line.split(",") for line in doqscan("history", subject).stdout.splitlines()[1:])
        found = {}
        for _, ip, port, state, *_ in lines:
            found.setdefault(f"{ip[-1]}:{port}", []).append(state)
        return found

    first = {
        "1:784": ["away", "verified", "not_scanned", "not_scanned"],
        "1:853": ["away", "verified", "away", "not_scanned"],
        "1:": ["verified"],
    }
    assert history("127.9.0.1") == history("x.dns.a.org") == first
    assert history("A.org.") == first | {"2:853": ["away", "verified", "not_scanned", "not_scanned", "away"]}
    row = doqscan("history", "127.9.0.2:853").stdout.splitlines()[2]
    assert row == "2026-01-12,127.9.0.2,853,verified,resolves,v1,doq,true,true,true,true,true,true,,a.org"
    hidden = doqscan("history", "127.9.0.3")
    assert table(hidden) == [] and "has opted out" in hidden.stderr
    assert "is not a host name" in doqscan("history", "a'; --", status=2).stderr
