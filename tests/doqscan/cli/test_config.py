"""Which commands a key of the configuration, or a variable, reaches. Nothing is run."""

from collections import defaultdict

import click
import pytest

from doqscan.cli.config import own_keys, settable
from doqscan.cli.main import cli
from tests.reference import commands

# The commands word these differently, and mean the same.
ALIKE = {"ca_file", "date", "dox", "dry_run", "format", "output", "samples", "seed", "status"}
ALIKE |= {"do53_port", "doh_path", "doh_port", "dot_port", "no_0rtt", "ports", "protocols", "query", "sni"}
ALIKE |= {"check_names", "prefix_rate", "resolver", "timeout", "vantage", "week", "workers"}
# The command, its key, a command that has the key in the usual meaning, a value, and the default.
OWN = [
    ("pages", "timeout", "verify", 7, 30),
    ("measure", "concurrency", "run", 400, 8),
    ("targets", "seed", "scan", 7, 0),
    ("lab", "seed", "measure", 7, 0),
]


@pytest.fixture
def setting(tmp_path, monkeypatch):
    """What a command takes for one key, with this configuration."""
    monkeypatch.setattr("doqscan.cli.base.show_messages", lambda _: None)

    def parsed(name, key, text=""):
        (tmp_path / "a.toml").write_text(text)
        root = click.Context(cli)
        command = cli.get_command(root, name)
        words = ["--config", str(tmp_path / "a.toml"), *["true"] * (name == "lab")]
        ctx = command.make_context(name, words, root)
        return ctx.params[settable(command)[key].name]

    return parsed


@pytest.mark.parametrize(("name", "key", "other", "value", "default"), OWN)
def test_a_top_level_key_skips_a_command_where_it_means_something_else(
    setting, caplog, name, key, other, value, default
):
    assert setting(other, key, f"{key} = {value}") == value
    assert setting(name, key, f"{key} = 2\n[{name}]\n{key} = {value}") == value
    assert caplog.messages == []
    assert setting(name, key, f"{key} = {value}") == default
    assert caplog.messages == [f"the top-level `{key}` is for other commands; set it under [{name}]"]


@pytest.mark.parametrize(("name", "key", "other", "value", "default"), OWN)
def test_so_does_a_variable(setting, caplog, monkeypatch, name, key, other, value, default):
    general, own = f"DOQSCAN_{key}".upper(), f"DOQSCAN_{name}_{key}".upper()
    monkeypatch.setenv(general, str(value))
    assert (setting(other, key), setting(name, key)) == (value, default)
    assert caplog.messages == [f"{general} is for other commands; `{name}` reads {own}"]
    monkeypatch.setenv(own, "3")
    assert (setting(other, key), setting(name, key, f"[{name}]\n{key} = 2")) == (value, 3)


def test_the_stubs_address_does_not_make_status_a_server(setting):
    assert setting("stub", "listen", 'listen = "127.0.0.1:5301"') == ("127.0.0.1:5301",)
    assert setting("status", "listen", 'listen = "127.0.0.1:5301"') is None


def test_no_key_gains_a_second_meaning_unnoticed():
    meanings = defaultdict(set)
    for ctx in commands():
        for key, option in settable(ctx.command).items():
            if key not in own_keys(ctx.command):
                meanings[key].add(option.help)
    differing = {key for key, helps in meanings.items() if len(helps) > 1}
    assert differing - ALIKE == set(), "list it in OWN_KEYS of doqscan/cli/config.py, or in ALIKE"
