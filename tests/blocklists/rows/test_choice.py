"""A heading, or --column, decides where a table's targets are."""

import csv
import io
import json
import random
from ipaddress import IPv4Address
from pathlib import Path

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet

SAMPLES = Path(__file__).parents[2] / "samples"


def of(text):
    return AddressSet.of(*text.split())


def test_the_anycast_census_gives_its_prefixes_and_not_those_that_back_them(read):
    content = (SAMPLES / "anycast.csv").read_text()
    found, said = read(content, False)
    assert found == of("192.0.2.0/25 198.51.100.0/25")
    assert said[1] == ": columns read: prefix; not read: number_of_sites, backing_prefix"
    assert "addresses under backing_prefix too (--column" in said[2]
    assert read(content, True)[0].size == read(content, False, "backing_prefix")[0].size == 512


@pytest.mark.parametrize("excluding", [False, True])
@pytest.mark.parametrize(
    "shape",
    [
        '[{"provider": "A", "host": "192.0.2.1"}, {"provider": "B", "host": "%s"}]',
        '{"server": "192.0.2.1"}\n{"server": "%s"}',
        "provider,host\nA,192.0.2.1\nB,%s",
        "A,192.0.2.1\nB,%s",
    ],
)
def test_an_ipv6_address_with_no_zeros_to_leave_out_is_read_like_any_other(read, shape, excluding):
    for address in ("2001:db8::5", "2001:db8:203:7f27:5054:ff:fe45:85b5"):
        assert read(shape % address, excluding)[0] == of(f"192.0.2.1 {address}")


@pytest.mark.parametrize("groups", [6, 8, 20])
def test_a_hardware_address_or_a_fingerprint_is_no_target(read, groups):
    content = json.dumps({"host": "192.0.2.1", "id": ":".join(["2a"] * groups)})
    assert read(content, False)[0] == of("192.0.2.1")


def test_a_version_is_no_address(read):
    content = (SAMPLES / "nameservers.csv").read_text()
    assert read(content, False)[0] == of("192.0.2.1 192.0.2.2 2001:db8::2")
    assert read(content, True)[0] == of("192.0.2.1 192.0.2.2 2001:db8::2 4.1.1.7")


@pytest.mark.parametrize(
    ("content", "narrow", "wide"),
    [
        ("ip,score\n127.10.0.0,24", "127.10.0.0", "127.10.0.0/24"),
        ("ip,note\n127.10.0.1,also 127.20.0.0 - 127.20.0.255.", "127.10.0.1", "127.10.0.1 127.20.0.0/24"),
        ("network,ip\n127.10.0.0/24,127.10.0.7", "127.10.0.7", "127.10.0.0/24"),
        ("scanner_ip,IP Address\n127.99.0.1,127.10.0.7", "127.10.0.7", "127.99.0.1 127.10.0.7"),
        ("ip,last_hop\n127.10.0.0,127.10.0.255", "127.10.0.0", "127.10.0.0/24"),
        ("ip,start,end\n127.10.0.7,127.10.0.0,127.10.0.255", "127.10.0.7", "127.10.0.0/24"),
        ("ip,gateway,prefix\n127.10.0.0,127.0.0.1,24", "127.10.0.0/24", "127.10.0.0/24 127.0.0.0/24"),
        ("#prefix,backing\n127.10.0.0/25,127.10.0.0/24", "127.10.0.0/25", "127.10.0.0/24"),
        ("prefix backing\n127.10.0.0/25 127.10.0.0/24", "127.10.0.0/25", "127.10.0.0/24"),
        ("| ip | via |\n|---|:-:|\n| 127.10.0.7 | 127.0.0.1 |", "127.10.0.7", "127.10.0.7 127.0.0.1"),
        ("ip\tvia\tasn\tcc\n127.10.0.9\t127.10.0.99\t64500\tSE", "127.10.0.9", "127.10.0.9-99"),
        ('{"prefix":"127.10.0.0/25","backingPrefix":"127.10.0.0/24"}', "127.10.0.0/25", "127.10.0.0/24"),
        ('{"ip":"127.10.0.1"}\n{"ip":null,"via":"127.0.0.1"}', "127.10.0.1", "127.10.0.1 127.0.0.1"),
    ],
)
def test_targets_come_from_the_named_column_and_exclusions_from_all(read, content, narrow, wide):
    assert (read(content, False)[0], read(content, True)[0]) == (of(narrow), of(wide))


TWO = "src_ip,dst_ip\n127.0.0.1,127.10.0.7\n"


@pytest.mark.parametrize(
    ("content", "column", "addresses"),
    [
        (TWO, "dst_ip", "127.10.0.7"),
        (TWO, "DST IP", "127.10.0.7"),
        (TWO, "2", "127.10.0.7"),
        (TWO, "src_ip,2", "127.0.0.1 127.10.0.7"),
        ("127.10.0.0/25,9.11.4,127.10.0.0/24\n", "3", "127.10.0.0/24"),
        ("Example 127.10.0.7 up\n", "2", "127.10.0.7"),
        ("via,start,end\n127.0.0.1,127.10.0.5,127.10.0.9\n", "start", "127.10.0.5-9"),
        ('{"by":"127.0.0.1","rows":[{"src_ip":"127.0.0.2","dst_ip":"127.10.0.7"}]}', "dst_ip", "127.10.0.7"),
        ('{"ours":["127.10.0.7"],"theirs":["127.0.0.1"]}', "ours", "127.10.0.7"),
        ("127.10.0.7\n", "dst_ip", "127.10.0.7"),
    ],
)
@pytest.mark.parametrize("excluding", [False, True])
def test_a_column_can_be_named(read, content, column, addresses, excluding):
    assert read(content, excluding, column)[0] == of(addresses)


def test_a_named_column_of_exclusions_keeps_an_extent_without_a_heading(read):
    content = "a,127.10.0.0,127.10.0.255\n"
    assert (read(content, False, "2")[0], read(content, True, "2")[0]) == (
        of("127.10.0.0"),
        of("127.10.0.0/24"),
    )


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (TWO, None, "list.txt: the addresses may be in any of the columns src_ip, dst_ip; give --column"),
        ('{"src_ip":"127.0.0.1","dst_ip":"127.10.0.7"}', None, "list.txt:1: .* give --column"),
        (TWO, "ip", "no column ip; give --column one of src_ip, dst_ip, or a number from 1 to 2"),
        (TWO, "3", "no column 3"),
        (TWO, "0", "no column 0"),
        ("127.0.0.1,a\n", "ip", "no column ip; give --column a number"),
        ("ip,who\n127.0.0.1,Example\n", "who", "list.txt:2: Example is not an IP address"),
        ('{"ip":"127.0.0.1"}', "cidr", "no address under cidr"),
    ],
)
def test_a_column_in_doubt_is_refused(read, content, column, message):
    with pytest.raises(InputError, match=message):
        read(content, False, column)


@pytest.mark.parametrize(
    "content",
    ["127.10.0.0/24\n", "cidr,who\n127.10.0.0/24,a\n", '["127.10.0.0/24"]\n', "# ours\n127.10.0.0/24\n"],
)
@pytest.mark.parametrize("around", ["```\n{}```", "Hello, here it is:\n\n~~~ text\n{}~~~\nThanks\n"])
def test_a_list_may_stand_in_a_code_fence(read, content, around):
    assert (
        read(around.format(content), False)[0] == read(around.format(content), True)[0] == of("127.10.0.0/24")
    )


def test_an_address_outside_the_fence_is_excluded_but_no_target(read):
    content = "```\n127.10.0.1\n```\n- 127.20.0.1\n"
    assert read(content, True)[0] == of("127.10.0.1 127.20.0.1")
    assert read(content, False) == (
        of("127.10.0.1"),
        [":4: this line outside the code fence is not read", " holds 1 address"],
    )


UNRELATED = (
    "note version gateway backing_prefix scanner_ip last_seen first_seen end_time max_rtt packet_size "
    "event_mask asn hits score Comment startTime zip description error state data route id"
)
TARGETS = {
    ("ip",): (["127.10.0.0"], ["127.20.0.7"], "127.10.0.0 127.20.0.7"),
    ("prefix",): (["127.10.0.0/25"], ["2001:db8::/126"], "127.10.0.0/25 2001:db8::/126"),
    ("start_ip", "end_ip"): (
        ["127.10.0.5", "127.10.0.9"],
        ["127.20.0.0", "127.20.0.255"],
        "127.10.0.5-9 127.20.0.0/24",
    ),
    ("network", "netmask"): (
        ["127.10.0.0", "255.255.255.0"],
        ["127.20.0.0", "30"],
        "127.10.0.0/24 127.20.0.0/30",
    ),
    ("address", "prefix length"): (["127.10.0.0", "24"], ["127.20.0.0", "31"], "127.10.0.0/24 127.20.0.0/31"),
}


def any_cell(rng):
    address = IPv4Address(rng.choice([127 << 24, 0x7F0A0000, 0x7F0A00FF, 0x7F140000, rng.getrandbits(32)]))
    texts = ["", "8", "24", "/16", "256", "9.11.4", "127.010.0.300", "255.255.0.0", "0.0.0.255", "2001:db8::"]
    texts += ['a "b", c; d', "Class A", "x #1", "closed", "range = 127.0.0.0/8", "route: 127.0.0.0/8", "a\nb"]
    return rng.choice([str(address), f"{address}/{rng.randrange(33)}", rng.choice(texts), rng.choice(texts)])


def saved_as(rng, headings, rows):
    if rng.random() < 0.25:
        return "".join(json.dumps(dict(zip(headings, row, strict=True))) + "\n" for row in rows)
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text := io.StringIO(), delimiter=rng.choice(",;\t|"), quoting=quoting).writerows(
        [headings, *rows]
    )
    return text.getvalue()


@pytest.mark.parametrize("seed", range(4))
def test_unrelated_columns_never_change_the_targets(read, seed):
    rng = random.Random(seed)
    for _ in range(150):
        headings, (*rows, addresses) = rng.choice(list(TARGETS.items()))
        headings, rows = list(headings), [list(row) for row in rows]
        for heading in rng.sample(UNRELATED.split(), rng.randrange(1, 5)):
            headings.insert(at := rng.randrange(len(headings) + 1), heading)
            for row in rows:
                row.insert(at, any_cell(rng))
        content = saved_as(rng, headings, rows)
        assert read(content, False)[0] == of(addresses), content


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_the_targets_of_any_table_lie_within_its_exclusions(read, seed):
    rng, compared = random.Random(seed), 0
    known = ["ip", "network", "start", "end", "mask", "prefix", "size", "length", "count", "port", "ipv6"]
    for _ in range(400):
        headings = rng.sample(known * 3 + UNRELATED.split(), rng.randrange(1, 5))
        rows = [[any_cell(rng) for _ in headings] for _ in range(rng.randrange(1, 3))]
        content = saved_as(rng, headings, rows)
        content = rng.choice(
            [content, content, "#" + content, content.split("\n", 1)[1], content.replace(",", " ")]
        )
        try:
            targets, exclusions = read(content, False)[0], read(content, True)[0]
        except InputError:
            continue  # and nothing is sent
        compared += bool(targets)
        assert not targets - exclusions, content
    assert compared > 50
