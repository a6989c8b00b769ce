"""Reading the close in a server's Initial, which aioquic seals."""

import pytest
from aioquic.quic.crypto import CryptoPair
from hypothesis import given
from hypothesis import strategies as st

from scanner.probes.initial import InitialKeys, find_close
from scanner.quic import V1

CLOSE = b"\x1c\x41\x78\x06\x02no"
ACK = b"\x02\x00\x00\x00\x00"


def sealed(frames, number_bytes, token=b""):
    keys = CryptoPair()
    keys.setup_initial(b"first id", is_client=False, version=V1)
    header = b"%c\x00\x00\x00\x01\x02us\x04them%c%b" % (0xC0 | number_bytes - 1, len(token), token)
    header += (0x4000 | number_bytes + len(frames) + 16).to_bytes(2) + (7).to_bytes(number_bytes)
    return keys.encrypt_packet(header, frames, 7)


@pytest.mark.parametrize("number_bytes", [1, 2, 3, 4])
def test_an_initial_is_opened_whatever_follows_it_and_only_with_its_keys(number_bytes):
    datagram = sealed(CLOSE, number_bytes, b"token") + b"another packet"
    assert InitialKeys(b"first id", b"server").unseal(datagram) == CLOSE
    assert InitialKeys(b"other id", b"server").unseal(datagram) is None


@pytest.mark.parametrize(
    ("frames", "close"),
    [
        (CLOSE, (0x178, "no")),
        (bytes(9) + b"\x01" + ACK + bytes(3) + CLOSE + bytes(9), (0x178, "no")),
        (b"\x03\x05\x00\x01\x00\x01\x01\x1c\x1c\x1c" + b"\x06\x00\x02\x1c\x1c" + CLOSE, (0x178, "no")),
        (b"\x1c\x02\x00\x02\xff\x1b", (2, "\ufffd\x1b")),
        (b"\x1c\x02\x00\x41\x00" + b"x" * 256, (2, "x" * 200)),
        (ACK + b"\x06\x00\x07" + CLOSE, None),
        (CLOSE[:-1], None),
        (b"\x08" + CLOSE, None),
        (b"\x02\x00\x00" + b"\xff" * 8 + CLOSE, None),
    ],
)
def test_a_close_is_found_among_the_frames_of_an_initial(frames, close):
    assert find_close(frames) == close


@given(st.lists(st.sampled_from([ACK, CLOSE, b"\x06", b"\x03", b"\xff"]) | st.binary(max_size=9)))
def test_any_frames_are_survived(parts):
    close = find_close(b"".join(parts))
    assert close is None or b"\x1c" in b"".join(parts)
