"""What counts as a reply, judged in memory."""

from ipaddress import ip_address

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.sets import AddressSet
from blocklists.spans import unpack
from scanner.matching.findings import Datagram
from scanner.matching.pool import Pool
from scanner.matching.replies import Validator
from scanner.quic import V1, V2, draft, parse_long_header
from scanner.settings import ScanSettings
from scanner.targets.order import Order
from tests.scanner.hosts import SERVER_ID, negotiation, server_initial

SETTINGS = ScanSettings(AddressSet.of("127.0.0.0/24", "::1"), ports=(784, 853), repeat=2, seed=1)
POOL = Pool(SETTINGS, b"key", None)
HOST = "127.0.0.9"


def probes(ip=HOST, port=853):
    """zero, initial, and the same again."""
    address = ip_address(ip)
    place = np.array([SETTINGS.ports.index(port)], np.uint64)
    return [
        POOL.payloads.get(row)
        for row in POOL.rows_for(unpack(address.packed, address.version), place).tolist()
    ]


def judge(*payloads, ip=HOST, port=853, excluded=(), validator=None):
    validator = validator or Validator(Order(SETTINGS), POOL)
    datagrams = [Datagram(ip_address(ip).packed, port, payload) for payload in payloads]
    return validator.judge(datagrams, AddressSet.of(*excluded), now=0.0)


def retry(probe):
    return b"\xf0" + server_initial(probe)[1 : 15 + len(SERVER_ID)] + b"token" + bytes(16)


@pytest.mark.parametrize("ip", [HOST, "::1"])
def test_a_negotiation_lists_versions_without_grease_whatever_its_first_byte(ip):
    reply = negotiation(probes(ip)[0], [V2, 0x1A2A3A4A, draft(29), 0x51303530, V2])
    for first in (0x80, 0xC3, 0xFF):
        (found,) = judge(bytes([first]) + reply[1:], ip=ip).findings
        assert (found.reply, found.versions) == ("version_negotiation", (V2, draft(29), 0x51303530))


def test_retransmissions_give_one_responder_and_one_close_for_each_attempt():
    _, first, _, second = probes()
    short = b"\x40" + first[15:23] + bytes(30)
    verdict = judge(server_initial(first), server_initial(first), short, server_initial(second))
    assert [(found.reply, found.versions) for found in verdict.findings] == [("initial", (V1,))]
    assert verdict.replies == 4
    headers = [parse_long_header(close.payload) for close in verdict.closes]
    assert [header[2:4] for header in headers] == [(SERVER_ID, first[15:23]), (SERVER_ID, second[15:23])]


@pytest.mark.parametrize(("reply", "name"), [(retry, "retry"), (negotiation, "version_negotiation")])
def test_a_reply_that_leaves_no_state_is_not_closed(reply, name):
    verdict = judge(reply(probes()[1]))
    assert ([found.reply for found in verdict.findings], verdict.closes) == ([name], [])


@pytest.mark.parametrize(
    "answer",
    [
        pytest.param(lambda probe: probe, id="echo"),
        pytest.param(lambda probe: probe[:2] + b"\x81\x81" + bytes(8), id="dns error"),
        pytest.param(lambda probe: b"", id="empty"),
        pytest.param(lambda probe: negotiation(probe, []), id="no versions"),
        pytest.param(lambda probe: negotiation(probe, [V1, V2])[:-1], id="cut in a version"),
        pytest.param(lambda probe: negotiation(bytes(23)), id="unknown id"),
        pytest.param(lambda probe: negotiation(probes("127.0.0.10")[1]), id="a neighbour's id"),
        pytest.param(lambda probe: negotiation(probes(port=784)[1]), id="another port's id"),
        pytest.param(lambda probe: b"\x40" + probe[15:23] + bytes(30), id="short header alone"),
        pytest.param(lambda probe: retry(probe)[:-5], id="retry without a token"),
    ],
)
def test_other_datagrams_make_no_responder(answer):
    verdict = judge(*map(answer, probes()))
    assert (verdict.findings, verdict.closes) == ([], [])


def test_an_initial_that_is_cut_anywhere_makes_no_responder():
    whole = server_initial(probes()[1])
    assert judge(*(whole[:length] for length in range(len(whole)))).replies == 0


@pytest.mark.parametrize(
    ("ip", "more"), [("127.0.1.9", {}), ("::2", {}), (HOST, {"excluded": [HOST]}), (HOST, {"port": 53})]
)
def test_the_right_id_from_a_stranger_or_an_excluded_address_is_ignored(ip, more):
    verdict = judge(server_initial(probes(ip)[1]), ip=ip, **more)
    assert (verdict.findings, verdict.closes, verdict.replies) == ([], [], 0)


@given(st.lists(st.binary(max_size=80)))
def test_random_bytes_make_no_responder(payloads):
    assert judge(*payloads).findings == []


@given(st.integers(0x80, 0xFF), st.sampled_from([0, V1, V2, 77]), st.binary(max_size=300))
def test_anything_after_a_right_id_is_survived(first, version, rest):
    verdict = judge(bytes([first]) + version.to_bytes(4) + b"\x08" + probes()[1][15:23] + rest)
    assert all(len(close.payload) == 1200 for close in verdict.closes)
    assert len(verdict.closes) <= len(verdict.findings) <= 1
