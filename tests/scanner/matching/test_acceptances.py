"""What counts as the acceptance of a SYN, judged in memory on segments that scapy builds."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import TCP

from blocklists.sets import AddressSet
from blocklists.spans import integers, unpack
from scanner.matching.acceptances import AcceptanceValidator, SequenceNumbers
from scanner.matching.findings import Datagram
from scanner.settings import ScanSettings
from scanner.targets.order import Order
from scanner.targets.stretches import Stretches

ORDER = Order(ScanSettings(AddressSet.of("127.0.0.0/24", "::1"), scout=True, seed=1))
HOST = "127.0.0.9"


def number(ip=HOST, key=b"key"):
    address = ip_address(ip)
    return int(SequenceNumbers(key).of(unpack(address.packed, address.version))[0])


def segment(sequence, flags="SA"):
    return bytes(TCP(flags=flags, ack=(sequence + 1) % 2**32, chksum=0))


def judge(*segments, ip=HOST, port=853, excluded=(), start=0):
    address = ip_address(ip)
    arrived = [Datagram(address.packed, port, one) for one in segments]
    return AcceptanceValidator(ORDER, b"key", Stretches([(start, ORDER.length)])).judge(
        arrived, address.version, AddressSet.of(*excluded)
    )


@pytest.mark.parametrize("ip", [HOST, "::1"])
def test_retransmissions_are_one_acceptance_and_each_gets_a_reset(ip):
    found = judge(segment(number(ip)), segment(number(ip), "SAE"), ip=ip)
    assert (found.replies, len(found.steps)) == (2, 1)
    assert list(integers(found.to_reset)) == [int(ip_address(ip))] * 2
    assert found.reset_numbers.tolist() == [number(ip) + 1] * 2


def test_a_flood_of_acceptances_draws_only_six_resets():
    assert len(judge(*[segment(number())] * 50).to_reset) == 6


def test_an_acceptance_from_before_the_start_is_reset_but_not_new():
    [step] = judge(segment(number())).steps
    at, behind = (judge(segment(number()), start=start) for start in (step, step + 1))
    assert (at.steps, behind.steps, len(behind.to_reset)) == ([step], [], 1)


@pytest.mark.parametrize(
    ("reply", "more"),
    [
        pytest.param(segment(number(), "RA"), {}, id="refusal"),
        pytest.param(segment(number(), "SAR"), {}, id="with a reset"),
        pytest.param(segment(number(), "A"), {}, id="no syn"),
        pytest.param(segment(number() + 1), {}, id="another number"),
        pytest.param(segment(number("127.0.0.10")), {}, id="a neighbour's number"),
        pytest.param(segment(number(key=b"old")), {}, id="another scan's number"),
        pytest.param(segment(number())[:19], {}, id="cut"),
        pytest.param(segment(number()), {"port": 53}, id="another port"),
        pytest.param(segment(number()), {"excluded": [HOST]}, id="excluded"),
        pytest.param(segment(number("127.0.1.9")), {"ip": "127.0.1.9"}, id="no target"),
    ],
)
def test_other_segments_count_for_nothing_and_get_no_reset(reply, more):
    found = judge(reply, **more)
    assert (found.replies, found.steps, len(found.to_reset)) == (0, [], 0)


@given(st.lists(st.binary(max_size=40)))
def test_random_bytes_accept_nothing(segments):
    assert judge(*segments).steps == []
