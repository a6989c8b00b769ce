"""What all commands share: help, completion, and the messages for a slip of the hand."""

import re
import subprocess
import sys
from itertools import chain

import click
import pytest
from click.testing import CliRunner

from doqscan.cli.main import SECTIONS, cli

SUMMARIES = {name: summary for section in SECTIONS.values() for name, summary in section.summaries.items()}


@pytest.mark.parametrize("name", SUMMARIES)
def test_each_commands_help_has_an_example_and_the_summary_of_the_list(name):
    shown = CliRunner().invoke(cli, [name, "--help"], prog_name="doqscan").output
    assert f"doqscan {name}" in shown.partition("Example:")[2]
    assert cli.get_command(click.Context(cli), name).help.splitlines()[0] == SUMMARIES[name]


@pytest.mark.long
@pytest.mark.parametrize("name", SUMMARIES)
def test_each_command_loads_in_an_interpreter_that_has_loaded_no_other(doqscan, name):
    assert doqscan(name, "--help", fresh=True).stdout.startswith(f"Usage: doqscan {name} ")


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from doqscan.cli.main import cli; cli.main(['--help'], standalone_mode=False); "
        "print(sorted({'matplotlib', 'scapy', 'aioquic', 'numpy', 'asyncpg', 'selenium'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1] == "[]"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("exprot", "No such command 'exprot'. Did you mean 'export'?"),
        ("Scan", "No such command 'Scan'. Did you mean 'scan'?"),
        ("optout improt", "No such command 'improt'. Did you mean 'import'?"),
        ("zzz", "No such command 'zzz' (see"),
        ("export --json", "No such option '--json'; use --format json"),
        ("trends --csv", "No such option '--csv'; use --format csv"),
        ("report -o x.PDF", "the report is HTML, not .pdf; write it to x.html, and print that to PDF"),
    ],
)
def test_a_slip_is_answered_with_what_was_meant(doqscan, tmp_path, words, message):
    assert message in doqscan(*words.split(), status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_the_shell_completes_commands_and_formats(doqscan):
    def completed(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return doqscan(env={"_DOQSCAN_COMPLETE": "bash_complete", **words}).stdout.split()

    assert completed("doqscan ex") == ["plain,export"]
    assert completed("doqscan export --format js") == ["plain,json", "plain,jsonl"]


@pytest.mark.parametrize("name", ["run", "weekly"])
def test_a_long_help_has_each_flag_once_under_a_heading(name):
    shown = CliRunner().invoke(cli, [name, "--help"], prog_name="doqscan").output
    sections = re.findall(r"(?m)^(\w.*):\n((?:  .*\n)+)", shown)
    flags = {heading: re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text) for heading, text in sections}
    assert flags["Exclusions"] == ["--blocklist", "--allowlist", "--allow-reserved", "--contact", "--column"]
    assert "--rate" in flags["Pace"] and "--timeout" in flags["Verification"]
    assert max(map(len, flags.values())) < 20
    options = [each for each in cli.get_command(click.Context(cli), name).params if each.opts[0][0] == "-"]
    assert sorted(chain(*flags.values())) == sorted(["--help", *(each.opts[-1] for each in options)])


@pytest.mark.parametrize(
    ("arguments", "readers"),
    [
        ("scan - -b -", "-i and -b"),
        ("run 127.0.0.1 -w - -b -", "-b and -w"),
        ("verify -i - -b -", "-i and -b"),
        ("stub -i - -b -", "-i and -b"),
        ("pages -i - --resolver 127.0.0.1 -b -", "-i and -b"),
        ("import - --date 2026-01-05 --covered -", "FILE and --covered"),
    ],
)
def test_two_lists_cannot_share_standard_input(doqscan, arguments, readers):
    said = doqscan(*arguments.split(), input="127.0.0.1\n", status=2).stderr
    assert said == f"error: only one list can come from standard input, and not {readers}\n"
