"""ZMap's spellings, and the messages for ZMap habits that mean something else here. Nothing is sent."""

import pytest
from click.testing import CliRunner

from blocklists.errors import InputError
from doqscan.cli.commands.discovery.scan import cli
from tests.scanner.scans import ips


@pytest.fixture
def listed(tmp_path, monkeypatch):
    """Runs `scan --list-targets` in this process, and returns its lines."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("doqscan.cli.base.show_messages", lambda _: None)
    (tmp_path / "low").write_text("127.0.0.0/30\n")
    (tmp_path / "odd").write_text("127.0.0.1\n127.0.0.3\n127.0.0.9\n")

    def run(arguments):
        words = ["--allow-reserved", "--list-targets", *arguments.split()]
        done = CliRunner().invoke(cli, words, catch_exceptions=False)
        assert done.exit_code == 0, done.stderr
        return done.stdout.split()

    return run


@pytest.mark.parametrize(
    ("arguments", "hosts"),
    [
        ("127.0.0.0/29 --allowlist-file low --blocklist-file=odd --target-ports 53", [0, 2]),
        ("127.0.0.0/29 --whitelist-file low --blacklist-file odd --target-port=53", [0, 2]),
        ("-I odd -p 53 -q -t 60 -s 40000-50000 --cooldown-time 8 --probe Initial,ZERO", [1, 3, 9]),
        ("127.0.0.0/29 -I odd -p 53", [1, 3]),
        ("127.0.0.2 -i odd -p 53", [1, 2, 3, 9]),
    ],
)
def test_zmaps_flags_choose_the_targets_that_they_do_in_zmap(listed, arguments, hosts):
    assert sorted(listed(arguments)) == [f"127.0.0.{host}:53" for host in hosts]


def test_the_output_file_has_zmaps_name_too(listed, tmp_path):
    assert listed("127.0.0.1 -p 53 --output-file out") == []
    assert (tmp_path / "out").read_text() == "127.0.0.1:53\n"


@pytest.mark.parametrize(
    ("limit", "count"), [("7", 7), ("10%", 26), ("0.01%", 1), ("50%", 126), ("100%", 252)]
)
def test_a_limit_takes_the_start_of_the_order_and_a_share_is_of_what_is_allowed(listed, limit, count):
    scan = "127.0.0.0/24 -b low -p 53 -e 3"
    assert listed(f"{scan} -n {limit}") == listed(scan)[:count]


def test_a_scout_lists_its_syns(listed):
    assert sorted(listed("127.0.0.0/30 --scout --scout-port 443")) == [
        f"{ip}:443" for ip in ips("127.0.0.0/30")
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-w low", "to scan what that file lists, give -i low"),
        ("127.0.0.1 -i eth0", "give --interface eth0"),
        ("127.0.0.1 -i lo", "give --interface lo"),
        ("127.0.0.1 -i enp3s0", "give --interface enp3s0"),
        ("127.0.0.1 -i ensemble", "ensemble: "),
        ("127.0.0.2 -I odd", "no address of the -I list lies inside the targets"),
        ("127.0.0.1 -n 0%", "above 0% and up to 100%"),
        ("127.0.0.1 -n 101%", "above 0% and up to 100%"),
        ("127.0.0.1 -n ten%", "above 0% and up to 100%"),
        ("127.0.0.1 -s 0", "--source-port must be a whole number from 1"),
        ("127.0.0.1 -s 500-400", "range must be a whole number from 500"),
        ("127.0.0.1 --probe syn", "--probe takes any of zero, reserved, initial"),
    ],
)
def test_a_habit_that_does_not_carry_over_is_explained(listed, arguments, message):
    with pytest.raises(InputError, match=message):
        listed(arguments)
