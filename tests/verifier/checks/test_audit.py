"""The answer and the audit, against servers that note every question."""

from collections import Counter

import dns.edns
import dns.message
import dns.rcode
import dns.rrset
import pytest

from doqscan.lab.hosts import Host
from doqscan.lab.servers.answers import respond
from tests.verifier.servers import DoqServer, framed, listening, verified
from verifier.attempts import single
from verifier.audit.controls import Controls

KNOWN, ADS, BOGUS = "a.root-servers.net.", "doubleclick.net.", "dnssec-failed.org."
HONEST = Host("127.0.0.1", validates=True)


def name_in(data):
    return str(dns.message.from_wire(data[2:]).question[0].name)


def saying(*records, rcode="NOERROR", ra=True, options=()):
    """A reply. In a record, @ stands for the name that was asked."""

    def reply(data):
        response = dns.message.make_response(dns.message.from_wire(data[2:]), recursion_available=ra)
        for record in records:
            owner, ttl, kind, value = record.replace("@", name_in(data)).split()
            response.answer.append(dns.rrset.from_text(owner, int(ttl), "IN", kind, value))
        response.use_edns(options=list(options))
        response.set_rcode(dns.rcode.from_text(rcode))
        return framed(response.to_wire())

    return reply


def like(host, name=None, *first):
    """As a lab host replies, but for the first replies about one name."""
    left = list(first)

    def reply(data):
        if name_in(data) == name and left:
            return left.pop(0)(data)
        return framed(respond(host, dns.message.from_wire(data[2:])))

    return reply


async def audited(reply, **settings):
    """The record, and the names asked on each connection after the first."""
    async with listening(DoqServer(reply)) as server:
        (record,) = await verified(server.endpoint, **{"audit": True, "basic": True} | settings)
    return record, [[name_in(query) for query in visit.queries] for visit in server.visits.values()][1:]


@pytest.mark.parametrize(
    ("records", "status", "addresses", "ttl"),
    [
        (["@ 60 A 127.0.9.9"], "resolves", ("127.0.9.9",), 60),
        (["b. 90 A 127.0.9.9", "a. 30 CNAME b.", "@ 60 CNAME a."], "resolves", ("127.0.9.9",), 30),
        (["@ 60 A 0.0.0.0"], "answered", ("0.0.0.0",), 60),
        (["other. 60 A 127.0.9.9"], "answered", (), None),
        (["@ 60 TXT hello"], "answered", (), None),
        (["@ 60 CNAME a.", "a. 60 CNAME @"], "answered", (), None),
    ],
)
async def test_resolves_takes_a_usable_address_for_the_name(records, status, addresses, ttl):
    record, _ = await audited(saying(*records), audit=False)
    assert (record.status, record.answer.addresses, record.answer.ttl) == (status, addresses, ttl)


@pytest.mark.parametrize(("query", "status"), [("example.com", "answered"), ("intranet.example", "resolves")])
async def test_a_public_host_needs_a_public_address_unless_the_query_is_the_users(monkeypatch, query, status):
    monkeypatch.setattr(single, "is_public", lambda ip: True)  # of the endpoint, which is on loopback
    record, _ = await audited(saying("@ 60 A 10.0.0.1"), audit=False, query=query)
    assert record.status == status


async def test_the_answer_and_the_algorithms_are_kept():
    record, connections = await audited(like(HONEST), audit=False)
    assert record.to_json()["answer"] == {
        "flags": ["ra", "ad"],
        "addresses": ["192.0.2.1"],
        "ttl": 300,
        "extended_errors": [],
        "size": 468,
        "padded": True,
    }
    assert (record.cipher_suite, record.key_exchange) == ("TLS_AES_256_GCM_SHA384", "x25519")
    assert (record.post_quantum, record.audit, record.first_packet_lost, connections) == (
        None,
        None,
        False,
        [],
    )
    blocked, _ = await audited(saying(rcode="NXDOMAIN", options=[dns.edns.EDEOption(15)]), audit=False)
    assert (blocked.answer.extended_errors, blocked.answer.padded, blocked.answer.size) == ((15,), False, 46)


@pytest.mark.long
async def test_a_lost_first_packet_is_noted():
    class Deaf(DoqServer):
        def datagram_received(self, data, address):
            self.datagram_received = super().datagram_received

    async with listening(Deaf()) as server:
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.first_packet_lost) == ("resolves", True)


@pytest.mark.parametrize("reply", [saying("@ 60 A 127.0.9.9", ra=False), saying(rcode="REFUSED")])
async def test_a_server_that_offers_no_recursion_is_not_audited(reply):
    record, connections = await audited(reply)
    assert record.audit is None
    assert {name for names in connections for name in names} <= {"example.com."}


async def test_an_honest_resolver_gets_each_question_once_and_the_bogus_one_thrice():
    record, (names,) = await audited(like(HONEST))
    audit = record.audit
    assert (audit.honest, audit.dnssec, audit.filters, audit.egress) == (True, True, (), "127.0.0.1")
    assert sorted(Counter(names).values()) == [1] * 8 + [3]


@pytest.mark.long
@pytest.mark.parametrize(
    ("reply", "honest"),
    [(saying("@ 60 A 0.0.0.0"), False), (saying(rcode="NXDOMAIN"), False), (saying(rcode="SERVFAIL"), None)],
)
async def test_one_reply_to_everything_is_no_filter_and_costs_one_connection(reply, honest):
    record, connections = await audited(reply, sni="dns.example.test")
    audit = record.audit
    assert (record.status, audit.honest, audit.dnssec, audit.filters) == ("answered", honest, None, None)
    assert list(map(len, connections)) == [1] * (honest is None) + [16]  # SERVFAIL may pass


@pytest.mark.long
@pytest.mark.parametrize("name", [KNOWN, ADS])
@pytest.mark.parametrize("slip", [saying(rcode="NXDOMAIN"), saying(rcode="SERVFAIL"), lambda data: None])
async def test_one_slip_makes_no_liar_and_no_filter(name, slip):
    record, (names,) = await audited(like(HONEST, name, slip), timeout=1.5)
    assert (record.audit.honest, record.audit.filters, names.count(name)) == (True, (), 2)


@pytest.mark.long
async def test_a_wrong_response_counts_only_when_it_comes_twice():
    wrong, failing = saying("@ 60 A 127.0.9.9"), saying(rcode="SERVFAIL")
    record, _ = await audited(like(HONEST, KNOWN, failing, wrong, wrong))
    assert (record.audit.honest, record.audit.responses[0].tries) == (False, 3)
    record, _ = await audited(like(HONEST, KNOWN, failing, wrong, failing))
    assert record.audit.honest is None


async def test_one_servfail_is_no_validation():
    record, _ = await audited(like(Host("127.0.0.1"), BOGUS, saying(rcode="SERVFAIL")))
    assert record.audit.dnssec is False


async def test_sixteen_wrong_responses_are_confirmed_on_a_second_connection():
    controls = Controls.from_json({"filters": {"ads": [f"{number}.example" for number in range(16)]}})
    record, connections = await audited(saying(rcode="NXDOMAIN"), controls=controls)
    assert (record.audit.filters, list(map(len, connections))) == (("ads",), [16, 16])


@pytest.mark.long
async def test_a_connection_that_breaks_is_made_again():
    def reply(data):
        if name_in(data) == KNOWN and len(server.visits) == 2:
            list(server.visits.values())[-1].quic.close()
        return like(HONEST)(data)

    async with listening(DoqServer(reply)) as server:
        (record,) = await verified(server.endpoint, audit=True, basic=True)
    assert (record.audit.honest, record.audit.dnssec, record.audit.filters) == (True, True, ())
