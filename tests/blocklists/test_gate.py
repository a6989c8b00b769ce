import os
import pickle
import threading
from ipaddress import ip_address

import pytest

from blocklists import gate as gate_module
from blocklists.errors import InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from tests.waiting import eventually

A, B = ip_address("127.10.0.1"), ip_address("127.11.0.1")


@pytest.fixture
def listing(tmp_path):
    path = tmp_path / "list.txt"
    path.write_text("127.10.0.0/24\n")
    return path


def test_a_gate_is_closed_outside_its_block():
    gate = Gate(allow_reserved=True)
    assert not gate.allows(A)
    with gate:
        with gate:
            assert gate.allows(A)
        assert gate.allows(A)
    assert gate.current() is None


def test_reserved_ranges_are_excluded_unless_allowed():
    with Gate() as gate:
        assert not gate.allows(A)
        assert not gate.allows(ip_address("::1"))
        assert gate.allows(ip_address("193.0.0.1"))


def test_allowing_reserved_ranges_lifts_nothing_else(listing):
    with Gate(allow_reserved=True, blocklists=[listing]) as gate:
        assert gate.allows(B)
        assert not gate.allows(A)
        assert not gate.allows(ip_address(f"::ffff:{A}"))
        straddling = AddressSet.of("::fffe:ffff:ffff-::1:0:0:0") - gate.current()
        assert straddling.size == 2


def test_a_blocklist_wins_over_the_allowlists(listing, tmp_path):
    (tmp_path / "one").write_text("127.10.0.0/16\n")
    (tmp_path / "two").write_text("127.11.0.1\n")
    with Gate(True, [listing], [tmp_path / "one", tmp_path / "two"]) as gate:
        assert ~gate.current() == AddressSet.of("127.10.1.0-127.10.255.255", B)


def test_a_missing_or_bad_file_keeps_the_gate_from_opening(listing):
    listing.write_text("127.10.0.1\n127.010.0.1\n")
    with pytest.raises(InputError, match=r"list\.txt:2"), Gate(blocklists=[listing]):
        pass
    with pytest.raises(InputError, match="absent: cannot read"), Gate(allowlists=[listing.parent / "absent"]):
        pass


@pytest.mark.long
def test_a_changed_file_takes_effect_and_is_remembered(listing):
    with Gate(True, [listing]) as gate:
        listing.write_text("127.11.0.0/24\n")
        eventually(lambda: B in gate.current())
        assert not gate.allows(A), "a half-written file must not lift anything at once"
        eventually(lambda: gate.allows(A))
        assert A in gate.ever_excluded and B in gate.ever_excluded


@pytest.mark.long
@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_text("127.10.0\n")])
def test_a_spoiled_file_pauses_everything_until_it_is_mended(listing, spoil):
    with Gate(True, [listing]) as gate:
        spoil(listing)
        eventually(lambda: gate.current() is None and "list.txt" in gate.trouble)
        listing.write_text("127.10.0.0/24\n")
        eventually(lambda: gate.allows(B))
        assert gate.trouble is None and not gate.allows(A)


@pytest.mark.long
def test_a_source_that_hangs_pauses_everything_before_its_copy_is_five_seconds_old(monkeypatch):
    class Hanging:
        answering = threading.Event()

        def load(self):
            self.answering.wait(30)
            return AddressSet()

        def close(self):
            pass

    now = 100.0
    monkeypatch.setattr(gate_module, "_now", lambda: now)
    Hanging.answering.set()
    with Gate(True, sources=[Hanging()]) as gate:
        Hanging.answering.clear()
        assert gate.allows(A)
        now += 4.5
        assert not gate.allows(A)
        Hanging.answering.set()
        eventually(lambda: gate.allows(A))


@pytest.mark.parametrize("piped", [True, False])
def test_a_blocklist_on_a_descriptor_reaches_a_child_process(listing, piped):
    reader, writer = os.pipe()
    os.write(writer, listing.read_bytes())
    os.close(writer)
    if not piped:
        with listing.open() as file:
            os.dup2(file.fileno(), reader)
    with Gate(True, [f"/dev/fd/{reader}"]) as gate:
        copy = pickle.loads(pickle.dumps(gate))
    os.close(reader)
    assert copy.current() is None
    with copy:
        assert copy.allows(B) and not copy.allows(A)


def test_more_than_256_public_addresses_need_a_contact():
    Gate().require_contact(256)
    Gate(contact="https://192.0.2.10/").require_contact(257)
    with pytest.raises(InputError, match="--contact"):
        Gate().require_contact(257)
