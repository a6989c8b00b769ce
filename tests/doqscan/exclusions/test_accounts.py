import logging
import pickle

import pytest

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.exclusions.accounts import all_excluded


def test_each_cause_is_named_with_its_share(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"a": "127.10.0.0/25", "b": "127.20.0.0/24", "ours": "127.10.0.0/30"}.items():
        (tmp_path / name).write_text(content)
    with Gate(blocklists=["a", "b"], allowlists=["ours"]) as gate:
        assert all_excluded(gate, AddressSet.of("127.10.0.0/24")) == (
            "every target is excluded, by "
            "the reserved ranges (256; private and loopback addresses need --allow-reserved), "
            "the blocklist a (128) and the allowlist ours (252 not in it)"
        )


@pytest.mark.long
def test_an_opt_out_is_not_blamed_on_the_reserved_ranges(doqscan):
    doqscan("optout", "add", "127.10.0.0/24")
    assert doqscan("verify", "127.10.0.1", "--allow-reserved").stderr.splitlines()[-1] == (
        "warning: every target is excluded, by opt-outs (1; see `doqscan optout list`)"
    )


def test_a_doubtful_list_widens_as_a_blocklist_only_and_says_so_once(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    for name in ("block", "allow"):
        (tmp_path / name).write_text("127.10.0.5 127.10.0.9\n")
    block = AddressSet.of("127.10.0.0/24")
    with caplog.at_level(logging.INFO):
        for _ in range(2):
            with Gate(True, blocklists=["block"]) as gate:
                assert block & gate.current() == AddressSet.of("127.10.0.5-9")
        with Gate(True, allowlists=["allow"]) as other:
            assert block - other.current() == AddressSet.of("127.10.0.5", "127.10.0.9")
        (tmp_path / "block").write_text("127.10.0.5 127.10.0.10\n")
        monkeypatch.setattr("os.getpid", lambda: 0)
        with pickle.loads(pickle.dumps(gate)) as childs:
            assert block & childs.current() == AddressSet.of("127.10.0.5-10")
    assert [message.partition(" may be")[0] for message in caplog.messages] == [
        "blocklist block:1: 127.10.0.9",
        "blocklist block holds 5 addresses",
        "allowlist allow:1: 127.10.0.9",
        "allowlist allow holds 2 addresses",
    ]
