"""Fingerprints, and the libraries that they stand for."""

import random
import subprocess
import sys
from dataclasses import dataclass

import pytest
from aioquic.buffer import Buffer, encode_uint_var
from hypothesis import given
from hypothesis import strategies as st

from tests.verifier.servers import DoqServer, listening, verified
from verifier.fingerprints.evidence import close_fingerprint, handshake_fingerprint
from verifier.fingerprints.libraries import library_of, signatures

AIOQUIC = "order:0-1-2-4-5-6-7-8-9-a=3-b=25-e=8-f-11"
# The first three as the servers sent them. The others as their libraries' encoders write them by default.
SENT = {
    "0 f 5 6 4 8 c 1 11": "ngtcp2",
    "1 3 4 5 6 7 8 e=5 b6 2 0 f 2ab2 ff04de1b": "quinn",
    "f5d 5 6 7 4 8 9 1 3 b=26 c 2 0 e=4 f": "quic-go",
    "f00 5 6 7 4 8 9 1 3 b=26 2 0 e=4 f 10 20": "quic-go",
    "0 2 10 f 5 6 7 4 8 9 1 e=7 2ab2 11": "ngtcp2",
    "0 1 3 4 5 6 8 a=3 b=25 c f 10": "quiche",
    "0 1 2 3 4 5 6 7 8 9 a=3 b=25 e=4 f 20": "quiche",
    "0 1 2 3 4 5 6 7 8 a=8 b=26 e=4 f ff04de1b": "msquic",
    "0 1 2 3 4 5 6 7 8 9 a=8 b=41 c e=4 f ff73db ff03de1a": "msquic",
    "0 1 2 3 4 5 6 7 8 9 a=3 b=25 e=2 f": None,  # TQUIC, and so not certainly quiche
    "0 1 3 4 5 6 7 8 9 e=8 f": None,  # ascending, like many
    "0 2 f 1 3 4 5 6 7 8 9 e=8": None,  # starts like ngtcp2
    "5 6 7 4 8 9 1 3 b=25 c 2 0 e=4 f": None,  # quic-go's order, with another value
    "0 f 5 6 4 8 c 1 11 4752": None,  # ngtcp2's, and one more
    "0 f": None,
    "": None,
}


def encoded(words):
    pairs = (word.partition("=") for word in words)
    values = ((int(number, 16), encode_uint_var(int(value or 0))) for number, _, value in pairs)
    return b"".join(encode_uint_var(number) + bytes([len(value)]) + value for number, value in values)


def disturbed(words, chance):
    words = [*words, *(f"{27 + 31 * chance.randrange(2**40):x}" for _ in range(chance.randrange(3)))]
    return encoded(chance.sample(words, len(words)))


@pytest.mark.parametrize(("sent", "library"), SENT.items())
def test_a_library_is_named_only_if_its_signature_fits(sent, library):
    parameters = encoded(sent.split())
    assert library_of(handshake_fingerprint(parameters)) == library
    assert library_of(handshake_fingerprint(parameters, [parameters])) == library


def test_grease_and_a_retry_leave_no_trace():
    for sent in ("0 f 5 6 4 8 c 1 11", "1b 0 10 f 5 6 4 3a 8 c 1 11"):
        assert handshake_fingerprint(encoded(sent.split())) == "order:0-f-5-6-4-8-c-1-11"


@pytest.mark.parametrize(
    ("sent", "fingerprint", "library"),
    [
        ("1 3 4 5 6 7 8 e=5 2 0 f 2ab2 ff04de1b", "set:0-1-2-3-4-5-6-7-8-e=5-f-2ab2-ff04de1b", "quinn"),
        ("0 1 2 3 4 5 6 7 8 9 f 4752", "set:0-1-2-3-4-5-6-7-8-9-f-4752", None),
        ("0 1 3 4 5 6 8 a=3 b=25 c f", "set:0-1-3-4-5-6-8-a=3-b=25-c-f", None),
    ],
)
def test_a_server_that_shuffles_has_one_fingerprint(sent, fingerprint, library):
    chance = random.Random(1)
    for later in (0, 1, 2) * 50:
        first, *others = (disturbed(sent.split(), chance) for _ in range(1 + later))
        assert handshake_fingerprint(first, others) == fingerprint
    assert library_of(fingerprint) == library


def test_an_unknown_order_is_kept_once_it_has_come_twice():
    sent = encoded(["4", "8", "0", "f"])
    assert handshake_fingerprint(sent) == "set:0-4-8-f"
    assert handshake_fingerprint(sent, [sent + encoded(["10"])]) == "order:4-8-0-f"


@pytest.mark.parametrize(
    ("code", "reason", "fingerprint", "library"),
    [
        (0x178, "peer doesn't support any known protocol", None, "quinn"),
        (0x128, "No common ALPN protocols", None, "aioquic"),
        (0x178, "handshake failed", None, None),
        (0x150, "No common ALPN protocols", None, None),
        (0x178, "", "close:178", None),
        (0x178, "unsupported protocol: doq, doq-i12", "close:178:unsupported protocol", None),
        (0x178, 'tls: unsupported protocols (["h3"])', "close:178:tls: unsupported protocols", None),
        (0x170, "no certificate for dns.example.test", "close:170:no certificate for", None),
        (0x2, "too many from 127.0.0.1:4711", "close:2:too many from", None),
        (0x1, "connection 7fe31a0c failed 3 times", "close:1:connection # failed # times", None),
        (0x1, "\x1bc\0", r"close:1:\x1bc\x00", None),
    ],
)
def test_a_close_keeps_its_code_and_the_fixed_part_of_its_reason(code, reason, fingerprint, library):
    assert close_fingerprint(code, reason) == (fingerprint or f"close:{code:x}:{reason}")
    assert library_of(close_fingerprint(code, reason)) == library


@pytest.mark.long
@given(st.binary(max_size=600), st.text(max_size=600))
def test_whatever_a_server_sends_gives_a_short_printable_fingerprint(parameters, reason):
    for fingerprint in (handshake_fingerprint(parameters, [parameters]), close_fingerprint(1, reason)):
        assert fingerprint.isprintable() and len(fingerprint) < 700
    assert library_of(reason) is None


def test_no_two_libraries_share_a_fingerprint_and_each_signature_names_its_source():
    chance = random.Random(2)
    for signature in signatures():
        assert signature.source.startswith(("Run: ", "Source: "))
        for _ in range(50 if signature.parameters else 0):
            words = [
                w.rstrip("?") for w in signature.parameters.split() if w[-1] != "?" or chance.random() < 0.5
            ]
            assert library_of(handshake_fingerprint(encoded(words))) == signature.library
    libraries = {signature.library for signature in signatures()}
    assert libraries == {"ngtcp2", "quinn", "quic-go", "aioquic", "quiche", "msquic", "openssl"}


def test_labelling_loads_no_quic_stack():
    program = "import sys, verifier.fingerprints.evidence; sys.exit('aioquic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0


@dataclass
class RearrangingServer(DoqServer):
    rearrange: object = None

    def _accept(self, header):
        quic = super()._accept(header)
        serialize = quic._serialize_transport_parameters

        def rearranged():
            buffer, parts = Buffer(data=serialize()), []
            while not buffer.eof():
                start, _ = buffer.tell(), buffer.pull_uint_var()
                buffer.pull_bytes(buffer.pull_uint_var())
                parts.append(buffer.data_slice(start, buffer.tell()))
            return b"".join(self.rearrange(parts))

        quic._serialize_transport_parameters = rearranged
        return quic


@pytest.mark.long
@pytest.mark.parametrize(
    ("rearrange", "fingerprint", "library"),
    [
        (lambda parts: parts, AIOQUIC, "aioquic"),
        (lambda parts: [encoded(["3a"]), *parts], AIOQUIC, "aioquic"),
        (lambda parts: random.sample(parts, len(parts)), AIOQUIC.replace("order", "set"), None),
        (reversed, "order:11-f-e=8-b=25-a=3-9-8-7-6-5-4-2-1-0", None),
    ],
    ids=["plain", "greased", "shuffled", "reversed"],
)
async def test_the_record_has_the_fingerprint_of_the_handshake(rearrange, fingerprint, library):
    async with listening(RearrangingServer(rearrange=rearrange, alpns=("doq", "dq"))) as server:
        (record,) = await verified(server.endpoint)
    assert (record.status, record.quic_fingerprint, record.quic_library) == ("resolves", fingerprint, library)


async def test_a_close_tells_the_library_too_and_silence_tells_nothing():
    async with listening(DoqServer(alpns=("h3",))) as web, listening(DoqServer(mute=True)) as mute:
        (closed,), (silent,) = await verified(web.endpoint), await verified(mute.endpoint, timeout=0.1)
    assert closed.quic_fingerprint == "close:178:ClientHello has no common ALPN protocol"
    assert closed.quic_library == "aioquic"
    assert (silent.quic_fingerprint, silent.quic_library) == (None, None)


def test_openssl_is_told_by_its_order():
    assert library_of("order:c-0-f-1-3-e=2-4-5-6-7-8-9") == "openssl"
    assert library_of("order:0-f-1-3-e=2-a=4-b=20-4-5-6-7-8-9") == "openssl"
