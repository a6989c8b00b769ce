"""The probes and the close, as aioquic reads them."""

import os

import numpy as np
import pytest
from aioquic.buffer import Buffer
from aioquic.quic.crypto import CryptoPair
from aioquic.quic.packet import pull_quic_header

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from scanner.matching.pool import Pool
from scanner.probes.kinds import MAX_CONTACT, PROBES, signature
from scanner.quic import V1
from scanner.settings import ScanSettings

DESTINATION, SOURCE = b"destined", b"a source"


def opened(datagram):
    """The header, the packet number and the frames."""
    buffer = Buffer(data=datagram)
    header = pull_quic_header(buffer, host_cid_length=8)
    keys = CryptoPair()
    keys.setup_initial(DESTINATION, is_client=False, version=V1)
    _, frames, number = keys.decrypt_packet(datagram[: header.packet_length], buffer.tell(), 0)
    return header, number, frames


@pytest.mark.parametrize("contact", [None, "https://scan.example.org/", "x" * MAX_CONTACT])
@pytest.mark.parametrize(("kind", "version"), [("zero", 0), ("reserved", 0x1A2A3A4A), ("initial", 1)])
def test_a_probe_fills_1200_bytes_and_shows_the_contact(kind, version, contact):
    probe = PROBES[kind].build(DESTINATION, SOURCE, signature(contact))
    assert len(probe) == 1200
    assert probe[0] & 0xF0 == 0xC0
    assert probe[1:23] == version.to_bytes(4) + b"\x08" + DESTINATION + b"\x08" + SOURCE
    assert (contact or "").encode() in probe


def test_a_contact_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="--contact"):
        signature("x" * (MAX_CONTACT + 1))


@pytest.mark.parametrize("contact", [None, "https://scan.example.org/"])
def test_initial_holds_only_the_start_of_a_hello(contact):
    _, number, frames = opened(PROBES["initial"].build(DESTINATION, SOURCE, signature(contact)))
    # A CRYPTO frame of 16 bytes at offset 0, and in it a ClientHello that has 508 more after its header.
    assert (number, frames[:10]) == (0, bytes.fromhex("06 00 4010 01 0001fc 0303"))
    assert not any(frames[20:])


@pytest.mark.parametrize("server_id", [b"", b"server's", bytes(20)])
def test_the_close_goes_to_the_servers_id_under_the_probes_keys(server_id):
    close = PROBES["initial"].close(DESTINATION, SOURCE, server_id)
    header, number, frames = opened(close)
    assert (len(close), header.destination_cid, header.source_cid, number) == (1200, server_id, SOURCE, 1)
    assert frames.rstrip(b"\x00") == b"\x1c"


def test_no_two_probes_to_one_slash_24_share_an_id():
    pool = Pool(ScanSettings(AddressSet.of("127.0.0.0/8"), repeat=5), os.urandom(16), None)
    addresses = np.arange(0x7F031100, 0x7F031200, dtype=np.uint32).repeat(3)
    rows = pool.rows_for(addresses, np.tile(np.arange(3, dtype=np.uint64), 256)).tolist()
    assert len({pool.payloads.get(row)[6:14] for row in rows}) == len(rows) == 256 * 3 * 5 * 2
