"""Whatever bytes a host sends, the parsers give a value or a named failure."""

import json
from contextlib import suppress
from ipaddress import ip_address
from itertools import pairwise

import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from tests.verifier.servers import answer_to, framed
from verifier.checks import ddr
from verifier.clients.amplification import AmplificationWatch
from verifier.clients.doq import StreamReader
from verifier.failures import AttemptFailed
from verifier.ledger import Ledger
from verifier.messages import make_query, read_response, status_of
from verifier.settings import VerifySettings
from verifier.text import clean, is_hostname

QUERY = make_query("example.test", "A", ident=0, padded=True, keepalive=False)
ANSWER = answer_to(QUERY.wire).to_wire()
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255)), max_size=4)


def edited(data, edits):
    data = bytearray(data)
    for place, value in edits:
        data[place % len(data)] = value
    return bytes(data)


@given(st.booleans(), st.lists(st.integers(0, len(ANSWER))))
def test_an_answer_is_found_in_either_framing_however_it_is_split(prefixed, cuts):
    data, reader = framed(ANSWER) if prefixed else ANSWER, StreamReader(QUERY)
    cuts = [0, *sorted(cut for cut in cuts if cut < len(data)), len(data)]
    *early, last = (reader.add(data[a:b], b == len(data)) for a, b in pairwise(cuts))
    assert not any(early) and last.answer
    assert reader.framing == ("prefixed" if prefixed else "unprefixed")


@given(st.one_of(st.binary(), EDITS.map(lambda edits: edited(framed(ANSWER), edits))))
def test_a_stream_that_ends_gives_our_answer_or_a_failure(data):
    with suppress(AttemptFailed):
        response = StreamReader(QUERY).add(data, True)
        assert response.flags & dns.flags.QR and response.question in ([], QUERY.message.question)


@pytest.mark.parametrize(
    ("wire", "expected"),
    [
        (ANSWER, "resolves"),
        (ANSWER.replace(b"example", b"eXaMpLe"), "resolves"),
        (edited(ANSWER, [(3, 0x00)]), "answered"),  # no RA
        (edited(ANSWER, [(3, 0x83)]), "answered"),  # NXDOMAIN
        (bytes.fromhex("0000 8105 0000 0000 0000 0000"), "answered"),  # REFUSED, with no question
        (edited(ANSWER, [(2, 0x83)])[:35], "answered"),  # truncated inside a record
        (bytes.fromhex("0000 8100 0000 0000 0000 0000"), None),
        (QUERY.wire, None),
        (edited(ANSWER, [(1, 1)]), None),
        (edited(ANSWER, [(2, 0xA9)]), None),  # the opcode UPDATE
        (ANSWER.replace(b"example", b"another"), None),
        (ANSWER[:35], None),
    ],
)
def test_only_a_response_to_our_question_counts(wire, expected):
    if expected:
        assert status_of(read_response(QUERY, wire)) == expected
    else:
        with pytest.raises(AttemptFailed):
            read_response(QUERY, wire)


def test_only_the_start_of_a_long_answer_is_decoded():
    response = answer_to(QUERY.wire)
    addresses = (f"127.0.{number // 256}.{number % 256}" for number in range(3000))
    response.answer = [dns.rrset.from_text("example.test.", 60, "IN", "A", *addresses)]
    found = read_response(QUERY, response.to_wire(max_size=65535))
    assert status_of(found) == "resolves" and len(found.answer[0]) < 200


@given(EDITS)
def test_designations_are_printable_whatever_the_record_holds(edits):
    query = make_query(*ddr.QUESTION, ident=0, padded=False, keepalive=False)
    response = dns.message.make_response(query.message)
    text = '1 a.test. alpn=h2,dot port=1 ipv4hint=127.0.0.1 ipv6hint=::1 key7="/q{?dns}"'
    response.answer = [dns.rrset.from_text("_dns.resolver.arpa.", 1, "IN", "SVCB", text)]
    with suppress(AttemptFailed):
        response = read_response(query, edited(response.to_wire(), edits))
        for found in ddr.read_designations(response, ip_address("127.0.0.1")) or ():
            assert "".join([found.target, found.path or "", *found.alpns]).isprintable()
            assert all(map(ip_address, found.addresses))


@given(st.one_of(st.binary(), st.text(st.characters(exclude_categories=()))))
def test_cleaned_text_is_printable_and_encodable(text):
    assert clean(text).encode().decode().isprintable()


@pytest.mark.parametrize("name", ["", "a..b", "127.0.0.1", "a b", "a\n", "*.a", "é.test", "a" * 64])
def test_what_is_no_host_name_is_never_sent_as_one(name):
    assert not is_hostname(name)


@pytest.mark.parametrize(
    ("flights", "limited"),
    [
        ([[1200, 900]], False),
        ([[1200, 1200, 1200], [1200]], True),
        ([[1200] * 5], False),  # the server ignores the limit
        ([[1200, 900], [1200, 1200]], False),  # a datagram was lost
    ],
)
def test_the_amplification_limit_shows_as_a_stall_at_three_times(flights, limited):
    watch = AmplificationWatch()
    for flight in flights:
        watch.sent(1200)
        for size in flight:
            watch.received(size)
    assert watch.limited is limited


def test_the_ledger_keeps_more_than_fits_its_cache():
    ledger = Ledger()
    assert all(ledger.add(number.to_bytes(100), None) for number in range(30_000))
    assert ledger.add(b"key", {"a": 1}) and not ledger.add(bytes(100))
    assert (ledger.get(b"key"), ledger.get(b"other")) == ({"a": 1}, None)
    ledger.close()


def test_settings_survive_json():
    settings = VerifySettings(protocols=("dot", "doq"), sni="dns.example.test.", timeout=0.5)
    assert VerifySettings.from_json(json.loads(json.dumps(settings.to_json()))) == settings


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("timeout", 0),
        ("timeout", float("nan")),
        ("concurrency", 0),
        ("connect_rate", -1),
        ("workers", 0),
        ("protocols", ("dnscrypt",)),
        ("protocols", ()),
        ("query", "a..b"),
        ("query", "a" * 64),
        ("sni", "a b"),
        ("dot_port", 65536),
        ("doh_path", "dns-query"),
        ("doh_path", "/a\r\nb"),
    ],
)
def test_a_bad_setting_is_refused_by_the_name_of_its_flag(field, value):
    with pytest.raises(InputError, match="--" + field.replace("_", "-")):
        VerifySettings(**{field: value})
