import gzip
import logging
import lzma

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blocklists import lists
from blocklists.errors import InputError
from blocklists.lists import read_entries, read_list
from blocklists.sets import AddressSet


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("127.10.0.1", ["127.10.0.1"]),
        ("127.10.0.0/24", ["127.10.0.0-127.10.0.255"]),
        ("127.10.0.0/255.255.255.0", ["127.10.0.0-127.10.0.255"]),
        ("127.10.0.77/24", ["127.10.0.0-127.10.0.255"]),
        ("127.10.0.0 /24", ["127.10.0.0/24"]),
        ("127.10.0.0 / 24 note", ["127.10.0.0/24"]),
        ("127.10.0.5-127.10.0.9", [f"127.10.0.{host}" for host in range(5, 10)]),
        ("127.10.0.5 - 127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.5- 127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.5 -127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.5\u2013127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.5\xa0\u2013\xa0127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.5-9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.*.*", ["127.10.0.0/16"]),
        ("127.10.2-3.x", ["127.10.2.0/23"]),
        ("127.10.0.5 to 127.10.0.9", ["127.10.0.5-127.10.0.9"]),
        ("127.10.0.1 - 03.02.2026", ["127.10.0.1"]),
        ("127.10.0.1, 127.10.0.2 127.10.0.3", ["127.10.0.1-127.10.0.3"]),
        ("127.10.0.1;127.10.0.2", ["127.10.0.1-127.10.0.2"]),
        ("127.10.0.0/24  # asked by mail from 127.99.0.1", ["127.10.0.0/24"]),
        ("127.10.0.0/24 ; listed with 127.99.0.1", ["127.10.0.0/24"]),
        ("127.10.0.0/24// note", ["127.10.0.0/24"]),
        ("127.10.0.0/24 Example Networks", ["127.10.0.0/24"]),
        ("127.10.0.1 - Example, 03.02.2026 at 12:30:00, https://example.test/a", ["127.10.0.1"]),
        ("127.10.0.1 2026-02-03T10:00:00Z", ["127.10.0.1"]),
        ("# 127.10.0.1", []),
        ("; 127.10.0.1", []),
        (";127.10.0.1", []),
        ("// 127.10.0.1", []),
        ("", []),
        ("2001:DB8::/32", ["2001:db8::-2001:db8:ffff:ffff:ffff:ffff:ffff:ffff"]),
        ("[2001:db8::1] 127.10.0.1 fe80::1", ["2001:db8::1", "127.10.0.1", "fe80::1"]),
        ("2001:db8::1 - 2001:db8::3", ["2001:db8::1-2001:db8::3"]),
        ("::ffff:127.10.0.1", ["127.10.0.1"]),
        ("::ffff:7f0a:0/120", ["127.10.0.0/24"]),
        ("127.001.000.007", ["127.1.0.7"]),
        ("\u200b127.10.0.1\u200e", ["127.10.0.1"]),
        ("127.10.0.0\t24\t64500_64501", ["127.10.0.0/24"]),
        ("2001:db8::\t32\t64500,64501", ["2001:db8::/32"]),
        ("127.10.0.0\t127.10.0.9\t64500\tSE\tExample, Inc.", ["127.10.0.0-127.10.0.9"]),
        ("127.10.0.0\t127.10.0.9\t0\tNone\tNot routed", []),
    ],
)
@pytest.mark.parametrize("before", ["", "127.200.0.1\n"])
def test_a_line_is_read_as_its_author_meant(saved, before, line, expected):
    assert read_list(saved(before + line + "\n")) == AddressSet.of(*before.split(), *expected)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("127.010.0.1", "010 is 8 to ZMap and 10 to masscan"),
        ("127.08.0.1", "ambiguous"),
        ("127.10.0.300", "300 is not from 0 to 255"),
        ("127.10.0.0/33", "prefix length from 0 to 32"),
        ("127.10.0.0/255.0.255.0", "netmask with gaps"),
        ("127.10.0", "four numbers"),
        ("127.10.0.9-127.10.0.5", "backwards"),
        ("127.10.0.9-5", "backwards"),
        ("127.10.0.5-300", "300 is not from 0 to 255"),
        ("127.10.0.5 -", "incomplete range"),
        ("127.10.0.0 - 1.255", "not an IP address"),
        ("127.10.0.0/24 - 127.10.9.0/24", "range of blocks"),
        ("127.10.0.0 255.0.255.0", "not a mask for"),
        ("127.10.0.0/24; Example; 127.20.0.300/24", "300 is not"),
        ("127.10.0.1-2001:db8::1", "mixes"),
        ("127.10.*.1", "not one unbroken range"),
        ("127.10.0.1:853", "has a port"),
        ("2001:db8:::1", "not an IP address"),
        ("127.10.0.1 and 127.10.0.9", "address in the note"),
        ("127.10.0.1\x00\x1b[2J", r"\\x00\\x1b"),
    ],
)
@pytest.mark.parametrize("before", ["", "127.200.0.1\n", "127.200.0.1\n127.200.0.2, "])
def test_a_bad_line_names_the_file_the_line_and_the_cause(saved, before, line, cause):
    with pytest.raises(InputError, match=rf"list\.txt:{before.count(chr(10)) + 1}: .*{cause}"):
        read_list(saved(before + line + "\n127.200.0.3\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dns.example.test\n127.10.0.1\n", ":1: dns.example.test .* names are never looked up"),
        ("127.10.0.1\nmy-host.example.test\n", ":2: my-host.example.test .* names are never looked up"),
        ("quic://a.test\n", ":1: quic://a.test is not an IP address; only `verify`"),
        ("127.10.0.1\nand so on\n", ":2: and is not an IP address"),
        ("nothing here\n", ":1: nothing is not"),
        ("2131361792\n127.10.0.1\n", ":1: 2131361792 is an integer"),
        ('"2131361792","2131362047","ZZ"\n', ":1: 2131361792 is an integer"),
        ("Opt-outs for 127.10.0.0/24\nip,note\n127.11.0.1,a\n", ":1: "),
        ("network,mask\n127.10.0.0,all\n", ":2: all is neither a mask nor"),
        ("127.10.0.0\n- 127.10.0.255\n", ":2: 127.10.0.255 may be the end of a range"),
        ("start,end\n127.10.0.5,1.9\n", ":2: 1.9 is an incomplete address"),
        ("start,end\n127.010.0.0,127.010.0.9\n", ":2: 127.010.0.0 is ambiguous"),
        ("network,size\n127.10.0.0,#REF!\n", ":2: #REF! stands where"),
        ("network,prefix\n127.10.0.0,33\n", ":2: 33 is not a prefix length"),
        ("start,end\n127.10.0.9,127.10.0.1\n", ":2: the range from .* runs backwards"),
        ("ip,note\n127.10.0.1,a\n127.10.0.300,b\n", ":3: 127.10.0.300"),
        ("ip,note\n127.10.0.300,b\n", ":2: 127.10.0.300"),
        ("ip,note\ndns.example.test,b\n127.10.0.1,a\n", ":2: dns.example.test"),
        ("ip,note\n127.10.0.1,a\ndns.example.test,b\n", ":3: dns.example.test"),
        ("ip,note\n127.10.0.1,a\n,see 127.10.0.2\n", ":3: the row has no address"),
        ("who,ip\na,dns.example.test\nb,127.10.0.1\n", ":2: dns.example.test"),
        ('ip,note\n127.10.0.1,"a\n127.10.0.2,b\n', ":2: a quotation mark"),
        ('ip,note\n127.10.0.1,"a\n127.10.0.2,b"\n', ":2: a quoted cell runs on"),
        (gzip.compress(b"127.10.0.1\n" * 100)[:-9], "cut short"),
        (lzma.compress(b"127.10.0.1\n" * 100)[:-9], "cut short"),
        (b"PK\x03\x04...", "save it as CSV"),
        (b"127.10.0.1\n# " + b"x" * (1 << 20), ":2: the line is longer"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_nothing_is_skipped_silently(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_list(saved(content))


CLEAN = "# für Müller\n127.10.0.0/24 Société\n127.11.0.5 \u2013 127.11.0.9\n\n2001:db8::1\n"
IN_CLEAN = AddressSet.of("127.10.0.0/24", "127.11.0.5-127.11.0.9", "2001:db8::1")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress])
def test_how_a_file_was_saved_changes_nothing(saved, encoding, newline, compress):
    text = CLEAN.replace(" ", "\xa0\t").rstrip().replace("\n", newline)
    assert read_list(saved(compress(text.encode(encoding)))) == IN_CLEAN


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("title", ["", "Opt-outs of 03.02.2026\n\n", "Opt-outs|||\n|||\n"])
@pytest.mark.parametrize(
    "table",
    [
        "network|date|note\n127.10.0.0/24|03.02.2026|a\n127.11.0.5-127.11.0.9|03.02.26|\n2001:db8::1||b",
        "Wer|Netz|Datum\n|127.10.0.0/24|03.02.2026\nb|127.11.0.5 - 127.11.0.9|\n|2001:db8::1|04.02.2026",
        "|network\n|127.10.0.0/24\n|127.11.0.5-127.11.0.9\n|2001:db8::1",
        "ticket|ip\n#1|127.10.0.0/24\n#2|127.11.0.5-127.11.0.9\n#3|2001:db8::1",
        "IPv4|IPv6\n127.10.0.0/24|\n127.11.0.5-127.11.0.9|2001:db8::1",
        "Start IP|End IP\n127.10.0.0|127.10.0.255\n127.11.0.5|127.11.0.9\n2001:db8::1|",
        "network|prefix length\n127.10.0.0|24\n127.11.0.5|32\n127.11.0.6|31\n127.11.0.8|31\n2001:db8::1|128",
        "address\n127.10.0.0/24\n127.11.0.5-127.11.0.9\n2001:db8::1",
    ],
    ids=range(8),
)
def test_csv_gives_its_address_columns(saved, table, title, delimiter, quote):
    rows = (
        delimiter.join(cell and quote + cell + quote for cell in row.split("|")) for row in table.split("\n")
    )
    assert read_list(saved(title.replace("|", delimiter) + "\r\n".join(rows))) == IN_CLEAN


def test_a_skipped_title_and_header_are_mentioned(saved, caplog):
    with caplog.at_level(logging.INFO):
        read_list(saved("Our list\nip,note\n127.10.0.1,a\n"))
    assert [message.partition("list.txt")[2] for message in caplog.messages] == [
        ":1: skipped as a title or header: 'Our list'",
        ":2: skipped as a title or header: 'ip,note'",
        ": columns read: ip; not read: note",
        " holds 1 address",
    ]


def test_zmap_csv_gives_the_responders_and_not_the_scanner(saved):
    assert read_list(saved("saddr,daddr\n127.10.0.1,127.0.0.1\n")) == AddressSet.of("127.10.0.1")


def test_notes_come_with_their_entries(saved):
    plain = saved("127.10.0.0/24  # asked by mail\n127.11.0.0/24 Example Networks\n127.12.0.1\n")
    assert [(entry.line, entry.note) for entry in read_entries(plain)] == [
        (1, "asked by mail"),
        (2, "Example Networks"),
        (3, ""),
    ]
    sheet = saved('ip,who,why\n127.10.0.1,Example,"two\nlines"\n127.10.0.2,,\n')
    assert [(entry.line, entry.note) for entry in read_entries(sheet)] == [
        (2, "Example, two\nlines"),
        (4, ""),
    ]


def test_nested_overlapping_and_repeated_entries_merge(saved):
    content = "127.10.0.200-127.10.1.255\n127.10.0.7\n127.10.0.0/24\n127.10.0.0/25\n127.10.0.7\n"
    assert list(map(str, read_list(saved(content)).networks())) == ["127.10.0.0/23"]


@pytest.mark.parametrize("end", ["\n", " "], ids=["lines", "one line"])
def test_too_many_entries_are_refused(saved, monkeypatch, end):
    entries = [f"127.{number // 9}.{number % 9}.7{end}" for number in range(1001)]
    monkeypatch.setattr(lists, "MAX_ENTRIES", 1000)
    assert read_list(saved("".join(entries[1:]))).size == 1000
    with pytest.raises(InputError, match="more than the limit of 1,000 entries"):
        read_list(saved("".join(entries)))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.txt: cannot read it: No such file"):
        read_list(tmp_path / "absent.txt")


PIECES = ["127.10.0.0", "127.10.0.255", "255.255.255.0", "0.0.0.0", "2001:db8::", "24", "256", "0x", "é", "²"]
PIECES += [
    "ip",
    "start",
    "end",
    "mask",
    "size",
    "exclude",
    "inetnum",
    "ipv4",
    "open udp ",
    "<nmaprun>",
    "/24",
]
PIECES += ' ,;|\t\n\r"#-*=./:[]{}0\x00'


@pytest.mark.long
@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=16).map("".join) | st.binary(max_size=40))
def test_any_content_is_refused_with_its_name_or_read_no_narrower_for_an_exclusion(saved, content):
    try:
        assert not read_list(saved(content)) - read_list(saved(content), excluding=True)
    except InputError as error:
        assert "list.txt" in str(error) and str(error).isprintable()


@given(st.lists(st.tuples(st.ip_addresses(), st.sampled_from(["", " # x", " Example", ", note"]))))
def test_every_written_address_is_read_back(saved, lines):
    content = "".join(f"{address}{note}\n" for address, note in lines)
    assert read_list(saved(content)) == AddressSet.from_ranges((address, address) for address, _ in lines)
