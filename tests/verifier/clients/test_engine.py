"""The quicker parts that take the place of aioquic's own behave like them."""

import importlib.util
import sys

import pytest
from aioquic import tls
from aioquic.buffer import Buffer
from hypothesis import given
from hypothesis import strategies as st

from verifier.clients.engine import QUICKER

SUITES = [0x1301, 0x1302, 0x1303]


@pytest.fixture(scope="module")
def original():
    """aioquic's TLS module, loaded afresh."""
    spec = importlib.util.spec_from_file_location("aioquic.untouched_tls", tls.__file__)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module
    del sys.modules[spec.name]


def hello_bytes(module, alpns=("doq", "dq"), extra=b"parameters"):
    hello = module.ClientHello(
        random=bytes(32),
        legacy_session_id=b"",
        cipher_suites=SUITES,
        legacy_compression_methods=[0],
        alpn_protocols=list(alpns),
        key_share=[(29, bytes(32))],
        server_name="dns.example.test",
        signature_algorithms=[0x0403],
        supported_groups=[29, 23],
        supported_versions=[0x0304],
        other_extensions=[(57, extra)],
    )
    module.push_client_hello(buffer := Buffer(capacity=4096), hello)
    return buffer.data


def test_each_part_replaces_one_that_aioquic_has(original):
    assert [name for name in QUICKER if getattr(original, name) is getattr(tls, name)] == []


@given(st.lists(st.text("doq-i12", min_size=1, max_size=20), max_size=20), st.binary(max_size=600))
def test_the_same_bytes_are_written(original, alpns, extra):
    assert hello_bytes(tls, alpns, extra) == hello_bytes(original, alpns, extra)


def test_the_same_is_read_or_refused_whichever_byte_is_wrong(original):
    def outcome(module, data):
        try:
            return vars(module.pull_client_hello(Buffer(data=data)))
        except (module.Alert, ValueError) as error:
            return type(error).__name__

    whole = hello_bytes(original)
    damaged = [whole[:end] for end in range(1, len(whole) + 1)]
    damaged += [whole[:n] + bytes([b]) + whole[n + 1 :] for n in range(1, len(whole)) for b in (0, 1, 255)]
    ours = [outcome(tls, data) for data in damaged]
    assert ours == [outcome(original, data) for data in damaged]
    assert {"AlertDecodeError", "BufferReadError"} <= {each for each in ours if isinstance(each, str)}


@pytest.mark.parametrize("suite", SUITES)
def test_a_late_key_schedule_gives_the_same_secrets(original, suite):
    def secret(module):
        schedules = module.KeyScheduleProxy([module.CipherSuite(each) for each in SUITES])
        schedules.extract(None)
        schedules.update_hash(b"retry")
        schedules.update_hash(b"hello")
        return schedules.select(module.CipherSuite(suite)).derive_secret(b"label")

    assert secret(tls) == secret(original)
