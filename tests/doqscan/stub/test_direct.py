"""Direct resolution: against the lab's CDN, and against servers that overstep."""

import dns.flags
import dns.message
import dns.rrset
import pytest

from blocklists.gate import Gate
from doqscan.lab.cdn import NAME_SERVER
from tests.doqscan.stub.rig import Scripted, failing, silent, stub
from tests.lab import Host, serving
from tests.verifier.servers import listening

RESOLVER = Host("127.53.9.77")
URL = f"quic://{RESOLVER.ip}"
NEAR_THE_RESOLVER, NEAR_US = "127.57.9.77", "127.57.0.1"


@pytest.fixture(scope="module")
def lab(sealed):
    with serving([RESOLVER]):
        yield


def saying(*records, authoritative=True):
    def reply(wire):
        response = dns.message.make_response(dns.message.from_wire(wire))
        response.flags |= dns.flags.AA * authoritative
        response.answer = [
            dns.rrset.from_text(n, 20, "IN", t, data) for n, t, data in map(str.split, records)
        ]
        return response

    return reply


async def test_the_cdn_sees_the_user_only_for_listed_zones_and_behind_the_gate(lab, home, tmp_path):
    (blocklist := tmp_path / "blocklist").write_text(NAME_SERVER.ip)
    cases = [([], []), (["other.test"], []), (["cdn.test"], [blocklist]), (["cdn.test"], [])]
    found = []
    with serving([NAME_SERVER]):
        for zones, blocklists in cases:
            gate = Gate(allow_reserved=True, blocklists=blocklists)
            async with stub(home, [URL], gate=gate, insecure=True, direct=zones) as ours:
                found.append(await ours.address_of("www.shop.test"))
    assert found == [NEAR_THE_RESOLVER] * 3 + [NEAR_US]


@pytest.mark.parametrize(
    ("reply", "chain"),
    [
        (saying("shop.cdn.test. A 127.0.0.7", "bank.test. A 127.0.0.66"), ["127.0.0.7"]),
        (saying("shop.cdn.test. CNAME e.cdn.test.", "e.cdn.test. A 127.0.0.7"), ["e.cdn.test.", "127.0.0.7"]),
        (saying("shop.cdn.test. CNAME bank.test.", "bank.test. A 127.0.0.66"), [NEAR_THE_RESOLVER]),
        (saying("shop.cdn.test. CNAME shop.cdn.test."), [NEAR_THE_RESOLVER]),
        (saying("shop.cdn.test. A 127.0.0.7", authoritative=False), [NEAR_THE_RESOLVER]),
        (failing, [NEAR_THE_RESOLVER]),
    ],
    ids=["extra", "alias", "alias out", "loop", "lame", "failing"],
)
async def test_only_the_zones_own_records_are_taken(lab, home, reply, chain):
    async with (
        listening(Scripted(reply=reply), NAME_SERVER.ip, 53) as server,
        stub(home, [URL], insecure=True, direct=["cdn.test"]) as ours,
    ):
        response = await ours.ask("www.shop.test")
    assert [str(rrset[0]) for rrset in response.answer] == ["shop.cdn.test.", *chain]
    assert (server.names, server.queries[0].flags) == (["shop.cdn.test"], 0)


@pytest.mark.long
async def test_a_silent_server_holds_up_one_answer_and_is_then_left_alone(lab, home):
    async with (
        listening(Scripted(reply=silent), NAME_SERVER.ip, 53) as server,
        stub(home, [URL], insecure=True, direct=["cdn.test"]) as ours,
    ):
        assert [await ours.address_of(f"{label}.shop.test") for label in "abc"] == [NEAR_THE_RESOLVER] * 3
    assert len({query.id for query in server.queries}) == 1
