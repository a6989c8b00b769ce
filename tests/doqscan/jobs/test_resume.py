"""`scan --resume` and `run --resume` follow one rule."""

import json

import pytest

from blocklists.errors import InputError
from blocklists.sets import AddressSet
from doqscan.exclusions.settings import GateSettings
from doqscan.jobs.job import Job
from doqscan.jobs.resume import reconfigured_scan, resumed_gate, resumed_job
from scanner.settings import ScanSettings

SCAN = ScanSettings(AddressSet.of("127.2.0.0/24"), seed=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("start", "resume"),
    [(("scan", "--checkpoint", "state"), ("scan", "--resume", "state")), (("run",), ("run", "--resume", 1))],
)
def test_both_commands_refuse_another_allowlist(doqscan, database, tmp_path, sealed, start, resume):
    for name, block in {"wide": "127.2.0.0/24", "narrow": "127.2.0.0/26"}.items():
        (tmp_path / name).write_text(f"{block}\n")
    doqscan(*start, "127.2.0.0/23", "-w", "wide", "--allow-reserved", "-r", 10, "-t", 0.1, "-c", 0)
    assert "keeps its -w files" in doqscan(*resume, "-w", "narrow", status=2).stderr
    plan = doqscan(*resume, "-w", "wide", "-b", "narrow", "--dry-run", "--format", "json")
    assert json.loads(plan.stdout)["addresses"] == 192


@pytest.mark.parametrize(
    ("saved", "given", "refusal"),
    [
        ({}, {"allow_reserved": True}, "cannot be widened"),
        ({"allowlists": ["/a"]}, {"allowlists": ["/a", "/b"]}, "keeps its -w files"),
        ({"allowlists": ["/a", "/b"]}, {"allowlists": ["/a"]}, "keeps its -w files"),
        ({"allowlists": ["/a"]}, {"allowlists": ["-"]}, "keeps its -w files"),
        ({"allowlists": ["-"]}, {}, "give it again with -w"),
        ({"blocklists": ["/a", "-"]}, {"blocklists": ["/a"]}, "give it again with -b"),
    ],
)
def test_a_flag_that_would_widen_or_be_ignored_is_refused(saved, given, refusal):
    with pytest.raises(InputError, match=refusal):
        resumed_gate(GateSettings(**saved), GateSettings(**given), given)


@pytest.mark.parametrize("typed", [(), ("blocklists", "allowlists")])
def test_lists_that_only_narrow_are_taken(typed):
    given = GateSettings(blocklists=["/b", "/a"], allowlists=["/w"])
    gate = resumed_gate(GateSettings(blocklists=["/a"]), given, typed)
    assert (gate.blocklists, gate.allowlists) == (["/a", "/b"], ["/w"])


def test_the_configuration_replaces_nothing_that_was_saved(caplog):
    saved = GateSettings(blocklists=[], allowlists=["/a"], contact="mailto:a@a.test")
    given = GateSettings(allow_reserved=True, allowlists=["/b"], contact="mailto:b@b.test")
    assert resumed_gate(saved, given, ()) == saved
    assert "the configured allowlist is not used" in caplog.text
    assert resumed_gate(saved, given, ["contact"]).contact == "mailto:b@b.test"


def test_a_configured_blocklist_does_not_stand_in_for_a_pipe():
    saved, given = GateSettings(blocklists=["-"]), GateSettings(blocklists=["/standing"])
    with pytest.raises(InputError, match="give it again with -b"):
        resumed_gate(saved, given, ())
    assert resumed_gate(saved, given, ["blocklists"]).blocklists == ["/standing"]


def test_a_resume_with_another_blocklist_and_contact_keeps_its_allowlist():
    saved = GateSettings(blocklists=["/a"], allowlists=["/w"], contact="old@example.org")
    given = GateSettings(blocklists=["/b"], contact="new@example.org")
    assert resumed_gate(saved, given, ["blocklists", "contact"]) == GateSettings(
        blocklists=["/a", "/b"], allowlists=["/w"], contact="new@example.org"
    )
    with pytest.raises(InputError, match="keeps its -w files"):
        resumed_gate(saved, GateSettings(allowlists=["/narrow"]), ["allowlists"])


def test_ask_ddr_implies_following_on_a_resume_too():
    assert resumed_job(Job(SCAN), Job(SCAN, ask_ddr=True), ["ask_ddr"]).verify.follow_ddr


def test_an_unattended_scan_keeps_its_order_and_takes_todays_pace():
    today = ScanSettings(AddressSet.of("127.3.0.0/24"), ports=(1,), seed=2, rate=5)
    assert reconfigured_scan(SCAN, today) == ScanSettings(SCAN.targets, seed=1, rate=5)
