"""The stub's own reading and writing of messages, against dnspython's."""

import contextlib

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doqscan.forwarding.wire import Malformed, Outgoing, Question, Reply, read_request
from doqscan.stub.cache import Cache
from doqscan.stub.local import local_reply
from doqscan.stub.names import site_of, to_text, to_wire
from verifier.failures import AttemptFailed

QUERY = dns.message.make_query("wWw.Example.TEST", "MX", use_edns=0, id=7)
REQUEST = read_request(QUERY.to_wire())
OUTGOING = Outgoing(REQUEST.question, padded=True)
SOA = "example.test. 900 SOA ns.example.test. me.example.test. 1 2 3 4 60"
MX = "www.example.test. 300 MX 10 mail.example.test."
ALIAS = "www.example.test. 500 CNAME other.example.test."
EDITS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=4)


def records(*lines):
    return [
        dns.rrset.from_text(n, int(ttl), "IN", t, data)
        for n, ttl, t, data in (x.split(" ", 3) for x in lines)
    ]


def from_upstream(answer=(), authority=(), additional=(), rcode=0, options=()):
    response = dns.message.make_response(dns.message.from_wire(OUTGOING.wire))
    response.answer, response.authority = records(*answer), records(*authority)
    response.additional = records(*additional)
    response.use_edns(options=list(options), pad=468)
    response.set_rcode(rcode)
    return response.to_wire(max_size=65535)


def edited(wire, edits, cut):
    data = bytearray(wire)
    for place, value in edits:
        data[place % len(data)] = value
    return bytes(data[: len(data) - cut])


def test_records_pass_whole_and_age_and_the_options_of_the_hop_stay_behind():
    options = [
        dns.edns.CookieOption(b"12345678", b"12345678"),
        dns.edns.EDEOption(3),
        dns.edns.GenericOption(65001, b"tracker"),
        dns.edns.ECSOption("127.0.0.0", 8),
    ]
    reply = OUTGOING.read(
        from_upstream([MX], [SOA], ["mail.example.test. 40 TYPE65280 \\# 2 abcd"], options=options)
    )
    response = dns.message.from_wire(REQUEST.answer(reply, age=30))
    assert QUERY.is_response(response) and str(response.question[0].name) == "wWw.Example.TEST."
    assert [rrset.to_text().lower() for section in response.sections[1:] for rrset in section] == [
        "www.example.test. 270 in mx 10 mail.example.test.",
        "example.test. 870 in soa ns.example.test. me.example.test. 1 2 3 4 60",
        "mail.example.test. 10 in type65280 \\# 2 abcd",
    ]
    assert [option.otype for option in response.options] == [dns.edns.EDE]


@pytest.mark.parametrize(
    ("details", "seconds"),
    [
        ({"answer": [MX], "authority": [SOA]}, 300),
        ({"authority": [SOA], "rcode": dns.rcode.NXDOMAIN}, 60),
        ({"authority": [SOA.replace("900", "20")]}, 20),
        ({"answer": [ALIAS], "authority": [SOA]}, 60),
        ({"answer": [ALIAS]}, 0),
        ({"rcode": dns.rcode.NXDOMAIN}, 0),
        ({"answer": [MX.replace("300", str(1 << 31))]}, 0),
        ({"answer": [MX], "rcode": dns.rcode.SERVFAIL}, 0),
    ],
)
def test_how_long_a_reply_may_be_cached(details, seconds):
    assert OUTGOING.read(from_upstream(**details)).lifetime == seconds


@pytest.mark.parametrize(("payload", "fits"), [(None, 512), (100, 512), (900, 900), (4096, 1232)])
def test_udp_answers_are_truncated_past_the_clients_size(payload, fits):
    query = dns.message.make_query("a.test", "A", use_edns=0 if payload else False, payload=payload)
    request = read_request(query.to_wire())
    room = fits - len(request.answer(Reply(0)))
    assert len(request.answer(Reply(0, body=bytes(room)), over_udp=True)) == fits
    truncated = dns.message.from_wire(
        request.answer(Reply(0, counts=(1, 0, 0), body=bytes(room + 1)), over_udp=True)
    )
    assert (dns.flags.to_text(truncated.flags), truncated.answer, truncated.edns) == (
        "QR TC RD RA",
        [],
        query.edns,
    )


GLUE = [f"ns{number}.example.test. 60 AAAA ::{number}" for number in range(60)]
CUT = "example.test. 60 NS ns0.example.test."


@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        (([MX], [CUT], GLUE[:3]), ("QR RD RA", [1, 1, 3])),
        (([MX], [CUT], GLUE), ("QR RD RA", [1, 1, 0])),
        (([], [CUT], GLUE), ("QR TC RD RA", [0, 0, 0])),
        (([MX.replace("10", str(n)) for n in range(90)], [], GLUE), ("QR TC RD RA", [0, 0, 0])),
    ],
    ids=["fits", "extras", "referral", "answer"],
)
def test_additional_records_are_dropped_before_an_answer_is_truncated(sections, expected):
    reply = OUTGOING.read(from_upstream(*sections))
    response = dns.message.from_wire(REQUEST.answer(reply, age=1, over_udp=True))
    assert (dns.flags.to_text(response.flags), [len(each) for each in response.sections[1:]]) == expected
    assert (response.edns, len(dns.message.from_wire(REQUEST.answer(reply)).additional)) == (
        0,
        len(sections[2]),
    )


@given(st.lists(st.tuples(st.sampled_from([3, 5, 8, 10, 11, 12, 14, 65001]), st.binary(max_size=20))))
def test_of_a_clients_options_only_an_empty_nsid_goes_upstream(options):
    opt = b"".join(code.to_bytes(2) + len(data).to_bytes(2) + data for code, data in options)
    question = read_request(QUERY.to_wire()[:-2] + len(opt).to_bytes(2) + opt).question
    assert question == REQUEST.question._replace(options=b"\0\3\0\0" * (3 in dict(options)))


def changed(**fields):
    query = dns.message.from_wire(QUERY.to_wire())
    vars(query).update(fields)
    return query.to_wire()


@pytest.mark.parametrize(
    ("wire", "rcode"),
    [
        (b"", None),
        (QUERY.to_wire()[:11], None),
        (changed(flags=dns.flags.QR), None),
        (QUERY.to_wire()[:12], "FORMERR"),
        (QUERY.to_wire()[:-1], "FORMERR"),
        (QUERY.to_wire() + b"\0", "FORMERR"),
        (QUERY.to_wire()[:12] + b"\xc0\x0c\0\1\0\1", "FORMERR"),
        (b"\0\7\0\0\0\1" + bytes(6) + b"\x01a" * 128 + b"\0\0\1\0\1", "FORMERR"),
        (changed(sections=[QUERY.question * 2, [], [], []]), "FORMERR"),
        (changed(sections=[QUERY.question, records(MX), [], []]), "FORMERR"),
        (changed(flags=5 << 11), "NOTIMP"),
        (dns.message.make_query("a.test", "AXFR", id=7).to_wire(), "NOTIMP"),
        (dns.message.make_query("a.test", "A", use_edns=1, id=7).to_wire(), "BADVERS"),
    ],
    ids=range(13),
)
def test_a_bad_query_gets_an_error_or_nothing(wire, rcode):
    with pytest.raises(Malformed) as caught:
        read_request(wire)
    response = caught.value.response and dns.message.from_wire(caught.value.response)
    assert (response and (response.id, dns.rcode.to_text(response.rcode()))) == (rcode and (7, rcode))


@given(EDITS, st.integers(0, 3))
def test_any_query_is_refused_or_goes_upstream_as_a_sound_one(edits, cut):
    with contextlib.suppress(Malformed):
        request = read_request(edited(QUERY.to_wire(), edits, cut))
        wire = Outgoing(request.question, padded=True).wire
        assert len(wire) % 128 == 0 and read_request(wire).question == request.question
        assert dns.message.from_wire(wire).question[0].name.to_wire() == request.question.name


@given(EDITS, st.integers(0, 3))
def test_any_response_is_refused_or_comes_back_under_the_clients_question(edits, cut):
    with contextlib.suppress(AttemptFailed):
        reply = OUTGOING.read(edited(from_upstream([ALIAS, MX], [SOA]), edits, cut))
        assert QUERY.is_response(dns.message.from_wire(REQUEST.answer(reply, age=1), question_only=True))


def test_the_cache_ends_with_the_ttl_and_drops_what_was_used_longest_ago():
    cache, reply = Cache(max_bytes=5000), Reply(0, body=bytes(1000), lifetime=60)
    a, b, c, d = (Question(to_wire(name), 1) for name in "abcd")
    for question in (a, b, c, c):
        cache.put(question, reply, now=100)
    assert cache.get(a, 159.9) == (reply, 59)
    cache.put(d, reply, now=150)
    assert [cache.get(question, 159) is not None for question in (a, b, c, d)] == [True, False, True, True]
    assert (cache.get(a, 160), cache.get(d._replace(dnssec_ok=True), 160), len(cache)) == (None, None, 2)


@pytest.mark.parametrize(
    ("name", "site"),
    [
        ("a.b.Example.COM", "example.com."),
        ("www.bbc.co.uk", "bbc.co.uk."),
        ("x.alice.github.io", "alice.github.io."),
        ("www.xn--85x722f.xn--55qx5d.cn", "xn--85x722f.xn--55qx5d.cn."),
        ("a.site-1.test", "site-1.test."),
        ("\\255\\.x.example.org", "example.org."),
        ("co.uk", "co.uk."),
        (".", "."),
    ],
)
def test_a_site_is_a_registrable_domain(name, site):
    assert to_text(site_of(to_wire(name))) == site


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("localhost A", "NOERROR 127.0.0.1"),
        ("App.LocalHost AAAA", "NOERROR ::1"),
        ("localhost MX", "NOERROR"),
        ("1.0.0.127.in-addr.arpa PTR", "NOERROR localhost."),
        ("_dns.resolver.arpa SVCB", "NOERROR"),
        ("printer.local A", "NXDOMAIN"),
        ("nas.home.arpa A", "NXDOMAIN"),
        ("x.onion A", "NXDOMAIN"),
        ("1.0.31.172.in-addr.arpa PTR", "NXDOMAIN"),
        ("1.d.f.ip6.arpa PTR", "NXDOMAIN"),
        ("1.0.32.172.in-addr.arpa PTR", None),
        ("home.arpa DS", None),
        ("local.example.com A", None),
        ("example.test A", None),
    ],
)
def test_local_names_are_answered_here(asked, expected):
    request = read_request(dns.message.make_query(*asked.split(), want_dnssec=True).to_wire())
    if (reply := local_reply(request.question)) is None:
        assert expected is None
        return
    response = dns.message.from_wire(request.answer(reply))
    assert " ".join([dns.rcode.to_text(response.rcode()), *(str(r[0]) for r in response.answer)]) == expected
    assert len(response.authority) == (not response.answer)
