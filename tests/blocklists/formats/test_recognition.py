import gzip
import json

import pytest

from blocklists import json_values, text
from blocklists.errors import InputError
from blocklists.lists import read_entries
from blocklists.sets import AddressSet

A, B = "127.10.0.0/24", "127.20.0.0/24"
BOTH = AddressSet.of(A, B)


def twice(row, above="", below=""):
    """The row for 127.10, and again for 127.20."""
    second = (
        row.replace("127.10", "127.20")
        .replace("2131361792", "2132017152")
        .replace("2131362047", "2132017407")
    )
    return "\n".join(filter(None, [above, row, second, below])) + "\n"


# The cells of these are saved with each separator in turn.
TABLES = {
    "start and end": twice("127.10.0.0¦127.10.0.255¦ZZ"),
    "with integers": twice("127.10.0.0¦127.10.0.255¦2131361792¦2131362047¦ZZ"),
    "integers first": twice("2131361792¦2131362047¦127.10.0.0¦127.10.0.255"),
    "a name first": twice("Example¦127.10.0.0¦127.10.0.255"),
    "a header in a comment": twice("127.10.0.0¦127.10.0.255", "#start¦end"),
    "a header in German": twice("127.10.0.0¦127.10.0.255", "von¦bis"),
    "a header in Finnish": twice("127.10.0.0¦127.10.0.255", "alku¦loppu"),
    "network and broadcast": twice("127.10.0.0¦127.10.0.255", "network¦broadcast"),
    "a mask under any header": twice("127.10.0.0¦255.255.255.0", "network¦subnet"),
    "a mask": twice("127.10.0.0¦255.255.255.0"),
    "a mask first": twice("255.255.255.0¦127.10.0.0", "mask¦network"),
    "a mask in hex": twice("127.10.0.0¦0xffffff00"),
    "a mask and host bits": twice("127.10.0.77¦255.255.255.0"),
    "a mask beside a block": twice("127.10.0.0/24¦255.255.255.0"),
    "a wildcard mask": twice("127.10.0.0¦0.0.0.255"),
    "a length": twice("127.10.0.0¦24"),
    "a length with a slash": twice("127.10.0.0¦/24"),
    "a length as a float": twice("127.10.0.0¦24.0", "network¦length"),
    "a length named in a comment": twice("127.10.0.77¦24", "#ip¦prefix"),
    "a length and an AS": twice("127.10.0.0¦24¦64500"),
    "a size": twice("127.10.0.0¦256", "address¦size"),
    "DShield": twice("127.10.0.0¦127.10.0.255¦24¦16¦Example", "Start¦End¦Netmask¦Attacks¦Name"),
    "a registry's statistics": twice(
        "ripencc¦ZZ¦ipv4¦127.10.0.0¦256¦20200101¦allocated",
        "2¦ripencc¦1700000000¦3¦19830705¦20200101¦+0100\nripencc¦*¦ipv4¦*¦2¦summary",
        "ripencc¦ZZ¦asn¦64500¦1¦20200101¦allocated",
    ),
}
OTHERS = {
    "one line of blocks": f"{A}, {B}\n",
    "a length after a name": twice("127.10.0.0,Example Networks,24"),
    "ifconfig's words": twice("127.10.0.0 netmask 255.255.255.0"),
    "Spamhaus DROP": twice(f'{{"cidr":"{A}","sblid":"SBL1"}}', below='{"type":"metadata","records":2}'),
    "AWS": json.dumps(
        {"syncToken": "1", "prefixes": [{"ip_prefix": p, "network_border_group": "a-1"} for p in (A, B)]},
        indent=2,
    ),
    "Azure": json.dumps({"values": [{"id": "1.2.3", "properties": {"addressPrefixes": [A, B]}}]}),
    "with reverse names": twice('{"cidr":"127.10.0.0/24","ptr":"0.0.10.127.in-addr.arpa"}'),
    "an array": json.dumps([A, B]).replace("/", "\\/"),
    "blocks as keys": json.dumps({A: "a", B: {"who": "b"}}),
    "a repeated key": f'{{"cidr": "{A}", "cidr": "{B}"}}',
    "RDAP": twice('{"startAddress":"127.10.0.0","endAddress":"127.10.0.255","port43":"whois.example.net"}'),
    "a length in JSON": twice('{"ip":"127.10.0.0","prefixLength":24}'),
    "arrays as rows": twice('["127.10.0.0","127.10.0.255"]'),
    "nmap's octets": "127.10.0.0-255\n127.20.0.*\n",
    "WHOIS": "inetnum: 127.10.0.0 - 127.10.0.255\nnetname: EXAMPLE\nNetRange: 127.20.0.0 - 127.20.0.255\n",
    "WHOIS in a mail": (
        "Please stop.\n> % Information related to '127.0.0.0 - 127.255.255.255'\n> inetnum: 127.10/24\n"
        f"> parent: 127.0.0.0/8\n> phone: +1.555.253.0000\n\nAnd also:\n * {B}\nThanks\n"
    ),
    "a routing registry": twice(f"route: {A}\norigin: AS64500"),
    "bullets and defanged dots": f"* 127.10.0[.]0/24\n- {B}\n",
    "numbers and bullets": "1. 127(.)10(.)0(.)0/24\n\u2022 127[dot]20.0.0[/]24\n",
    "a comment with a rare line end": f"# ours\u2028{A}\x0c{B}\n",
    "masscan's ranges": f"rate = 100.00\nadapter-ip = 127.0.0.9\nrange = {A},{B}\n",
}


def savings(content):
    yield content
    yield content.rstrip().replace("\n", "\r\n").encode("utf-8-sig")
    yield content.replace("\n", "\r").encode("utf-16")
    yield gzip.compress(("\n" + content.replace("\n", " \n\n")).encode("utf-16-be"))


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", ", ", " ", '","'])
@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_whole_however_it_was_saved(read, name, separator):
    if separator == " " and name in ("a name first", "integers first"):
        with pytest.raises(InputError, match=r"Example is not an IP address|is an integer"):
            read(TABLES[name].replace("¦", " "), True)
        return
    if separator == ", " and "registry" in name:
        separator = ","
    quote = '"' if '"' in separator else ""
    rows = TABLES[name].replace("¦", separator).splitlines()
    content = "".join(
        f"#{quote}{row[1:]}{quote}\n" if row[0] == "#" else f"{quote}{row}{quote}\n" for row in rows
    )
    for saving in savings(content):
        assert read(saving, True)[0] == read(saving, False)[0] == BOTH


@pytest.mark.parametrize("name", OTHERS)
def test_a_format_is_read_whole_however_it_was_saved(read, name):
    for saving in savings(OTHERS[name]):
        assert read(saving, True)[0] == read(saving, False)[0] == BOTH


@pytest.mark.parametrize("name", ["Spamhaus DROP", "AWS", "an array", "arrays as rows"])
@pytest.mark.parametrize("size", [3, 4, 7])
def test_json_may_arrive_in_any_pieces(read, monkeypatch, name, size):
    monkeypatch.setattr(text, "_BLOCK", size)
    monkeypatch.setattr("blocklists.listing.HEAD", 4)
    assert read(OTHERS[name], True)[0] == BOTH


def test_masscans_exclusions_are_a_blocklist_and_never_targets(read):
    exclusions = f"exclude = {A}\nexclude = {B} # by mail\n"
    assert read(exclusions, True)[0] == read("range = 127.0.0.0/8\n" + exclusions, True)[0] == BOTH
    assert read("range = 127.0.0.0/8\n" + exclusions, False)[0] == AddressSet.of("127.0.0.0/8") - BOTH
    assert read(exclusions, False) == (
        AddressSet(),
        [":1: left out 2 rows like this one: masscan's `exclude` names no targets"],
    )


def test_a_registry_counts_ipv4_in_addresses_and_ipv6_in_bits(read):
    rows = "arin|US|ipv4|127.10.0.0|768|20200101|assigned|x\narin||ipv6|2001:db8::|32||reserved|\n"
    assert read(rows, False)[0] == AddressSet.of("127.10.0.0-127.10.2.255")
    assert read(rows, True)[0] == AddressSet.of("127.10.0.0-127.10.2.255", "2001:db8::/32")


def test_json_entries_have_their_own_lines_and_notes(saved):
    entries = read_entries(saved(OTHERS["AWS"]))
    assert [(entry.line, entry.note) for entry in entries] == [(5, "a-1"), (9, "a-1")]


def test_json_may_be_one_line_of_megabytes(read):
    assert read(json.dumps({"note": "x" * (3 << 20), "cidrs": [A, B]}), True)[0] == BOTH


@pytest.mark.parametrize(
    "content", ["", "# exported today\n", "ip,note\n", "von;bis\n", "[]", '{"prefixes": []}']
)
def test_an_exclusion_file_without_entries_gets_a_warning(read, content):
    addresses, said = read(content, True)
    assert (addresses.size, said[-1]) == (0, " has no entries, so it excludes nothing; did its export fail?")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"masscan/1.1.02\ns:1700000000\n\0\0", "masscan's binary format; .*masscan --readscan FILE -oL"),
        (b"\xd4\xc3\xb2\xa1\x02\0\x04\0", "a packet capture; .*tshark"),
        (b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a", "a packet capture"),
        (b"BZh31AY&SY", "bzip2"),
        (b"%PDF-1.7", "a PDF"),
        (b"{\\rtf1 127.10.0.1}", "a rich text file"),
        (b"SQLite format 3\0", "an SQLite database"),
        (b"a.txt".ljust(257, b"\0") + b"ustar", "a tar archive"),
        (b"\0\0\1\0\0\2\0\0", "a binary file"),
        ("<!DOCTYPE html>\n<p>127.10.0.1", "a web page"),
        ('<?xml version="1.0"?>\n<list>127.10.0.1</list>', "XML, but not nmap's"),
        ("# Nmap 7.94 scan\nNmap scan report for 127.10.0.1\n", "nmap's normal output; .*-oX"),
        (f"create drop hash:net\nadd drop {A}\n", "an ipset; .*awk"),
        (f"*filter\n-A INPUT -s {A} -j DROP\n", "iptables rules"),
        (f"deny {A};\nallow all;\n", "an access list"),
        ("access-list 1 deny 127.10.0.0 0.0.0.255\n", "a router's access list"),
        (f"exclude = {A}\nexcludefile = more.txt\n", ":2: excludefile is not followed"),
        (f"exclude = {A}\nexlude = {B}\n", ":2: exlude is neither"),
        ("ripencc|ZZ|ipv4|255.255.255.0|512|20200101|allocated\n", ":1: 512 is not a number of addresses"),
        ('{"error": "too many requests"}', ":1: this JSON holds no address"),
        (f'[\n"{A}",\n', ":3: the file ends inside a JSON array"),
        (f'{{"prefixes": [\n"{A}",\n', ":1: the file ends inside this JSON object"),
        (f'{{"prefixes": [\n"{A}",\n"127.20.0.300/24"]}}', ":3: 127.20.0.300"),
        (f'{{"query": "{A}", "found": ["127.20.0.0/33"]}}', ":1: 127.20.0.0/33 needs a prefix length"),
        (f'{{"prefixes": [\n"{A}",\n"a.test"]}}', ":3: a.test .* never looked up"),
        (f'{{"cidr": "{A}"}}\n{{"ip": 2131361792}}', ":2: 2131361792 is an integer"),
        ('{"a":' * 65 + "1" + "}" * 65, "deeper than the limit of 64"),
        ('{"a":' * 50_000, "deeper than the limit of 64"),
        ("[" * 50_000, "deeper than the limit of 64"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_what_is_not_read_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, True)


def test_a_json_value_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(json_values, "MAX_VALUE", 1 << 20)
    with pytest.raises(InputError, match=":1: this JSON value is past the limit of 1 MiB"):
        read(json.dumps({"note": "x" * (2 << 20), "cidr": A}), True)
