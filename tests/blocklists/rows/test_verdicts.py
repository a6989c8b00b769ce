import random
from ipaddress import IPv4Address

import pytest

from blocklists.lists import read_entries
from blocklists.rows import verdicts
from blocklists.sets import AddressSet


def of(text):
    return AddressSet.of(*text.split())


@pytest.mark.parametrize(
    ("content", "addresses"),
    [
        ("127.10.0.5\t8\n127.20.0.77\t9", "127.10.0.5 127.20.0.77"),
        ("127.10.0.5,8\n127.20.0.77,9", "127.10.0.5 127.20.0.77"),
        (
            "127.10.0.8 8\n127.20.0.77 9\n127.30.0.2 31\n127.40.0.1 1",
            "127.10.0.8 127.20.0.77 127.30.0.2 127.40.0.1",
        ),
        ("10.0.0.1, 172.16.0.1", "10.0.0.1 172.16.0.1"),
        ("127.10.0.9, 127.10.0.1", "127.10.0.1 127.10.0.9"),
        ("127.10.0.1, 127.10.0.9, 127.10.0.30", "127.10.0.1 127.10.0.9 127.10.0.30"),
        ("127.10.0.0/24 ; SBL1", "127.10.0.0/24"),
        ("127.10.0.0/24 # also 127.20.0.0/24", "127.10.0.0/24"),
        ("127.10.0.0,853,64512,1700000000", "127.10.0.0"),
        ("127.10.0.0 at 12:24:16 on 2026-02-24", "127.10.0.0"),
        ("ip,port\n127.10.0.0,24", "127.10.0.0"),
        ("ip,count\n127.10.0.5,10", "127.10.0.5"),
        ("127.10.0.0 mask ffffff00", "127.10.0.0/24"),
        ('{"start":{"ip":"127.10.0.5"},"end":{"ip":"127.10.0.9"}}', "127.10.0.5-9"),
        ('blocked:\n  - 127.10.0.1\n  - "127.10.0.9"', "127.10.0.1 127.10.0.9"),
        ("network;size\n127.10.0.0;65\xa0536\n127.20.0.0;2.56E+02", "127.10.0.0/16 127.20.0.0/24"),
        ("ip,hits\n127.10.0.0,24", "127.10.0.0"),
        ("127.10.0.5 255.255.255.255\n127.10.0.9 0.0.0.0", "127.10.0.5 127.10.0.9"),
        ("start,end\n127.10.0.5,127.10.0.9", "127.10.0.5-9"),
        ("# from to\n127.10.0.5 127.10.0.9", "127.10.0.5-9"),
        ("127.10.0.5,127.10.0.9,2131361797,2131361801", "127.10.0.5-9"),
        ("127.10.0.0,127.10.0.255\n127.20.0.5,127.20.0.9", "127.10.0.0/24 127.20.0.5-9"),
        ("0.0.0.0,0.255.255.255,ZZ\n1.0.0.0,223.255.255.255,ZZ\n224.0.0.0,255.255.255.255,ZZ", "0.0.0.0/0"),
        ("2001:db8::,2001:db8:ffff:ffff:ffff:ffff:ffff:ffff,ZZ", "2001:db8::/32"),
        ("127.10.0.0,24\n127.20.0.0,24\n2001:db8::,32", "127.10.0.0/24 127.20.0.0/24 2001:db8::/32"),
        ("127.10.0.0 24\n127.20.0.32 32", "127.10.0.0/24 127.20.0.32"),
        ('network,addresses\n127.10.0.0,"65,536"', "127.10.0.0/16"),
    ],
)
def test_what_has_one_reading_has_it_for_targets_and_exclusions(read, content, addresses):
    for excluding in (False, True):
        found, said = read(content, excluding)
        assert found == of(addresses)
        assert [text for text in said if "to be safe" in text] == []


@pytest.mark.parametrize(
    ("content", "narrow", "wide"),
    [
        ("127.10.0.5, 127.10.0.9", "127.10.0.5 127.10.0.9", "127.10.0.5-9"),
        ("a;b\n127.10.0.5;127.10.0.9", "127.10.0.5 127.10.0.9", "127.10.0.5-9"),
        ("127.10.0.5,ZZ,127.10.0.9", "127.10.0.5", "127.10.0.5-9"),
        ("10.0.0.1 11.255.255.254", "10.0.0.1 11.255.255.254", "10.0.0.1-11.255.255.254"),
        ("127.10.0.5 - 9", "127.10.0.5", "127.10.0.5-9"),
        ("127.10.0.0 - 255 Example", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.0,255", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.0;65 536", "127.10.0.0", "127.10.0.0/16"),
        ('127.10.0.0,"1,024"', "127.10.0.0", "127.10.0.0/22"),
        ("127.10.0.0;65,536;ZZ", "127.10.0.0", "127.10.0.0/16"),
        ("127.10.0.0\t4,096", "127.10.0.0", "127.10.0.0/20"),
        ("127.10.0.0 (1,024 addresses)", "127.10.0.0", "127.10.0.0/22"),
        ("127.10.0.0 and all its 1,024 hosts", "127.10.0.0", "127.10.0.0/22"),
        ("127.10.0.0,256", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.0,2131362047", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.16 28", "127.10.0.16", "127.10.0.16/28"),
        ("127.10.0.0 24 Example", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.0 24\n127.20.0.77 9", "127.10.0.0 127.20.0.77", "127.10.0.0/24 127.20.0.77"),
        ("127.10.0.0 24\n127.20.0.77 24", "127.10.0.0 127.20.0.77", "127.10.0.0/24 127.20.0.0/24"),
        ("127.0.0.0,8", "127.0.0.0", "127.0.0.0/8"),
        ("127.0.0.0,8\n127.0.0.0,8", "127.0.0.0", "127.0.0.0/8"),
        ("127.0.0.0\t8\t3", "127.0.0.0", "127.0.0.0/8"),
        ("2001:db8::,53", "2001:db8::", "2001:db8::/53"),
        ("2001:db8:: 32\n2001:db9:: 32", "2001:db8:: 2001:db9::", "2001:db8::/31"),
        ("127.0.0.0,8\n2001:db8::,32", "127.0.0.0 2001:db8::", "127.0.0.0/8 2001:db8::/32"),
        ("ip,size\n127.10.0.5,10", "127.10.0.5", "127.10.0.5-14"),
        ("127.10.0.77 (the whole /24)", "127.10.0.77", "127.10.0.0/24"),
        ("127.10.0.77 prefixlen 24", "127.10.0.77", "127.10.0.0/24"),
        ("127.10.0.0,Class C", "127.10.0.0", "127.10.0.0/24"),
        ("start,count\n127.10.0.5,10", "127.10.0.5", "127.10.0.5-14"),
        ("127.10.0.0 len=24", "127.10.0.0", "127.10.0.0/24"),
        ("127.10.0.5 (10 addresses)", "127.10.0.5", "127.10.0.5-14"),
        ("224.0.0.0 240.0.0.0", "224.0.0.0", "224.0.0.0/4 240.0.0.0"),
        ("127.10.0.1,5,9-11", "127.10.0.1", "127.10.0.1 127.10.0.5 127.10.0.9-11"),
        ("127.10.0.1 ; and 127.20.0.0/24 too", "127.10.0.1", "127.10.0.1 127.20.0.0/24"),
        ("127.10.0.1,#17,127.20.0.0/24", "127.10.0.1", "127.10.0.1 127.20.0.0/24"),
        ("ip,gateway\n127.10.0.9,127.10.0.1", "127.10.0.9", "127.10.0.1 127.10.0.9"),
        ('{"ip":"127.10.0.9","seen_by":["127.10.0.1"]}', "127.10.0.9", "127.10.0.1 127.10.0.9"),
        ("inetnum: 127.10.0.0/24\nroute: 127.10.0.0/16", "127.10.0.0/24", "127.10.0.0/16"),
        (
            "inetnum: 127.10.0.0/24\nAlso 127.20.0.0/24, please.",
            "127.10.0.0/24",
            "127.10.0.0/24 127.20.0.0/24",
        ),
        ("127.10.0.0\t127.10.0.9\t0\tNone\tNot routed", "", "127.10.0.0-9"),
    ],
)
def test_doubt_never_widens_what_is_sent_and_is_mentioned(read, content, narrow, wide):
    for excluding, addresses, outcome in ((False, narrow, "is not taken"), (True, wide, "is excluded")):
        found, said = read(content, excluding)
        assert found == of(addresses)
        assert any("to be safe" in text and outcome in text for text in said), said


@pytest.mark.parametrize(
    ("content", "narrow", "wide"),
    [
        ("127.10.0.0/25,127.10.0.0/24", "127.10.0.0/25", "127.10.0.0/24"),
        ("127.10.0.7 127.10.0.0/24", "127.10.0.7", "127.10.0.0/24"),
        ("127.10.0.0/24; Example; 127.20.0.0/24", "127.10.0.0/24", "127.10.0.0/24 127.20.0.0/24"),
        ('"127.10.0.0/24","A, Inc.","127.20.0.0/24"', "127.10.0.0/24", "127.10.0.0/24 127.20.0.0/24"),
        (
            "127.10.0.0/25,127.20.0.0/25\n127.10.0.128/25,127.20.0.128/25",
            "127.10.0.0/24",
            "127.10.0.0/24 127.20.0.0/24",
        ),
        ("a,b\n127.10.0.0/25,127.10.0.0/24", "127.10.0.0/25", "127.10.0.0/24"),
        ('{"a":"127.10.0.0/25","b":"127.10.0.0/24"}', "127.10.0.0/25", "127.10.0.0/24"),
    ],
)
def test_a_further_column_of_blocks_is_excluded_but_never_a_target(read, content, narrow, wide):
    found, said = read(content, False)
    assert (found, read(content, True)[0]) == (of(narrow), of(wide))
    assert "further column of blocks (--column" in said[-2]


def test_a_long_table_of_ranges_is_judged_whole(read, monkeypatch):
    monkeypatch.setattr(verdicts, "_IN_MEMORY", 50)
    rows = "".join(f"127.1.{number}.0,127.1.{number}.255,ZZ\n" for number in range(120))
    assert read(rows, False)[1] == [
        ":1: 127.1.0.255 is read as the end of a range (and 119 more like it)",
        " holds 30,720 addresses",
    ]
    assert read(rows + "127.9.0.9,127.9.0.1,ZZ\n", False)[0].size == 242
    assert read(rows + "127.9.0.9,127.9.0.1,ZZ\n", True)[0].size == 30_722


def test_one_message_stands_for_all_rows_like_it(read):
    assert read("# ours\n127.10.0.5 127.10.0.9\n127.20.0.5 127.20.0.9\n", True)[1] == [
        ":2: 127.10.0.9 may be the end of a range (a header, a / or a - would settle it); "
        "to be safe, 127.10.0.5-127.10.0.9 is excluded (and 1 more like it)",
        " holds 10 addresses",
    ]


def test_a_column_is_judged_by_its_last_row_too(read, monkeypatch):
    monkeypatch.setattr(verdicts, "_IN_MEMORY", 500)
    rows = "".join(f"127.{number // 99}.{number % 99}.0,24\n" for number in range(1200))
    assert read(rows, False)[0].size == 1200 * 256
    assert read(rows + "127.99.0.5,8\n", False)[0].size == 1201
    assert read(rows + "127.99.0.5,8\n", True)[0].size == 1200 * 256 + 1


def test_an_extent_is_no_note(saved):
    entries = read_entries(saved("127.10.0.0,24,Example\n127.20.0.0,24\n"), excluding=True)
    assert [(entry.line, entry.note) for entry in entries] == [(1, "Example"), (2, "")]


@pytest.mark.parametrize("seed", range(5))
def test_random_blocks_in_any_notation_are_excluded_whole(read, seed):
    rng = random.Random(seed)
    for _ in range(60):
        blocks = [
            (rng.randrange(1 << 24, 224 << 24) >> (h := rng.randrange(2, 25)) << h, h) for _ in range(3)
        ]
        extent = rng.choice(
            [
                lambda first, hosts: IPv4Address(first + (1 << hosts) - 1),
                lambda first, hosts: IPv4Address((1 << 32) - (1 << hosts)),
                lambda first, hosts: IPv4Address((1 << hosts) - 1),
                lambda first, hosts: 32 - hosts,
                lambda first, hosts: 1 << hosts,
            ]
        )
        apart, above = rng.choice(",;\t| "), rng.choice(["", "a¦b¦c\n", "#a¦b¦c\n"])
        rows = "".join(f"{IPv4Address(first)}¦{extent(first, hosts)}¦ZZ\n" for first, hosts in blocks)
        content = (above + rows).replace("¦", apart)
        meant = AddressSet.of(*(f"{IPv4Address(first)}/{32 - hosts}" for first, hosts in blocks))
        assert not meant - read(content, True)[0], content
        assert not read(content, False)[0] - meant, content
