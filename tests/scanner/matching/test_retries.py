"""Answering a Retry, in memory, with aioquic as the server."""

import math
from ipaddress import ip_address

import numpy as np
import pytest
from aioquic.buffer import Buffer
from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import encode_quic_retry, pull_quic_header
from hypothesis import given, settings
from hypothesis import strategies as st

from blocklists.sets import AddressSet
from blocklists.spans import unpack
from scanner.matching.findings import Datagram
from scanner.matching.pool import Pool
from scanner.matching.replies import Validator
from scanner.matching.retries import Retries
from scanner.probes.initial import CLOSE_FRAME, retry_token
from scanner.probes.kinds import signature
from scanner.quic import V1, V2
from scanner.settings import ScanSettings
from scanner.targets.order import Order

SETTINGS = ScanSettings(AddressSet.of("127.0.0.0/24"), ports=(853,), probes=("initial",), seed=1)
CONTACT, HOST = "https://scan.example.org/", ip_address("127.0.0.9").packed
POOL = Pool(SETTINGS, b"key", CONTACT)
PROBE = POOL.payloads.get(int(POOL.rows_for(unpack(HOST, 4), np.zeros(1, np.uint64))[0]))
ORIGINAL, OURS, RETRY_ID, SERVER_ID = PROBE[6:14], PROBE[15:23], b"chosen in the Retry.", b"chosen later"


class Receiver:
    def __init__(self):
        self.retries = Retries(signature(CONTACT), reply_time=3)
        self._validator = Validator(Order(SETTINGS), POOL, self.retries)

    def gets(self, *payloads):
        return self._validator.judge([Datagram(HOST, 853, one) for one in payloads], AddressSet(), 0.0)


def retry(token=b"token", version=V1, original=ORIGINAL):
    return encode_quic_retry(version, RETRY_ID, OURS, original, token)


def server_keys(destination):
    keys = CryptoPair()
    keys.setup_initial(destination, is_client=False, version=V1)
    return keys


def opened(datagram, destination=RETRY_ID):
    buffer = Buffer(data=datagram)
    header = pull_quic_header(buffer, host_cid_length=8)
    _, frames, number = server_keys(destination).decrypt_packet(
        datagram[: header.packet_length], buffer.tell(), 0
    )
    return header, number, frames.rstrip(b"\0")


def server_says(frames):
    header = b"\xc1%b\x08%b%c%b\x00" % (V1.to_bytes(4), OURS, len(SERVER_ID), SERVER_ID)
    return server_keys(RETRY_ID).encrypt_packet(
        header + (0x4012 + len(frames)).to_bytes(2) + bytes(2), frames, 0
    )


def test_the_retry_of_rfc_9001_appendix_a_has_its_token_only_for_its_own_probe():
    packet = bytes.fromhex("ff000000010008f067a5502a4262b5746f6b656e04a265ba2eff4d829058fb3f0f2496ba")
    assert retry_token(packet, bytes.fromhex("8394c8f03e515708")) == b"token"
    assert retry_token(packet, ORIGINAL) is None


@settings(max_examples=40, derandomize=True)
@given(st.integers(1, 1200))
def test_the_answer_repeats_the_hello_with_any_token_that_fits_and_others_are_left_to_a_connection(size):
    receiver, token = Receiver(), b"t" * size
    findings, answers = receiver.gets(retry(token)).findings, receiver.retries.take(9, 0)
    hello = opened(PROBE, ORIGINAL)[2]
    if findings:
        assert (findings[0].after_retry, answers) == (None, [])
        assert size > 700
        return
    ((_, _, answer),) = answers
    header, number, frames = opened(answer)
    assert (header.destination_cid, header.source_cid, header.token) == (RETRY_ID, OURS, token)
    assert (len(answer), number, frames, answer.endswith(signature(CONTACT))) == (1200, 1, hello, True)


def test_a_server_that_goes_on_gives_one_finding_and_one_close_under_the_new_keys():
    receiver = Receiver()
    first = receiver.gets(retry(), retry())
    assert (first.findings, len(first.new), len(receiver.retries.take(9, 0))) == ([], 1, 1)
    verdict = receiver.gets(*[server_says(b"\x01\x00\x00\x00")] * 2)
    assert [(one.reply, one.after_retry, one.retry_tries) for one in verdict.findings] == [
        ("retry", "initial", 1)
    ]
    ((header, number, frames),) = [opened(close.payload) for close in verdict.closes]
    assert (header.destination_cid, number, frames) == (SERVER_ID, 3, CLOSE_FRAME.rstrip(b"\0"))
    assert (receiver.retries.expire(99), receiver.retries.take(9, 99), receiver.retries.oldest) == (
        [],
        [],
        math.inf,
    )


def test_a_refusal_of_the_second_answer_is_read_and_needs_no_close():
    receiver = Receiver()
    receiver.gets(retry())
    receiver.retries.take(9, 0)
    receiver.retries.expire(1)
    assert [opened(one.payload)[1] for one in receiver.retries.take(9, 1)] == [2]
    verdict = receiver.gets(server_says(b"\x1c\x41\x78\x06\x02no"))
    assert [(one.after_retry, one.retry_tries, one.close) for one in verdict.findings] == [
        ("close", 2, (0x178, "no"))
    ]
    assert verdict.closes == []


def test_silence_counts_only_after_two_answers_have_had_their_time():
    receiver, sent, silent = Receiver(), [], []
    receiver.gets(retry())
    for tenth in range(60):
        silent += [(tenth, one.after_retry, one.retry_tries) for one in receiver.retries.expire(tenth / 10)]
        sent += [tenth for _ in receiver.retries.take(9, tenth / 10)]
    assert (sent, silent, len(receiver.retries)) == ([0, 10], [(40, "silent", 2)], 0)


@pytest.mark.parametrize(
    ("packet", "outcome"),
    [(retry(original=b"another!"), "silent"), (retry(version=V2), None)],
    ids=["forged", "v2"],
)
def test_a_retry_that_is_not_for_our_probe_gets_no_answer(packet, outcome):
    receiver = Receiver()
    assert [(one.after_retry, one.retry_tries) for one in receiver.gets(packet).findings] == [(outcome, 0)]
    assert receiver.retries.take(9, 0) == []


@settings(max_examples=60, derandomize=True)
@given(st.integers(1, len(retry()) - 1), st.integers(1, 255), st.booleans())
def test_a_damaged_retry_gets_no_answer(place, bits, cut):
    damaged, receiver = bytearray(retry()), Receiver()
    damaged[place] ^= bits
    receiver.gets(bytes(damaged[:place] if cut else damaged))
    assert receiver.retries.take(9, 0) == []
