"""A controls file is read whole, or refused by file, key and cause."""

import json
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from verifier.audit.controls import Controls, default_controls
from verifier.settings import VerifySettings

TEXT = """known = { "A.example." = ["127.0.9.2", "127.0.9.1"] }
bogus = "bogus.example"
[filters]
ads = ["ads.example"]
"""


def read(tmp_path, data):
    (path := tmp_path / "mine.toml").write_bytes(data)
    return Controls.read(path)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        f"# contrôles\n{TEXT}".encode("cp1252"),
        TEXT.replace('["ads.example"]', '"ads.example"').encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    assert read(tmp_path, data).questions == (
        ("known", "a.example", None, ("127.0.9.1", "127.0.9.2")),
        ("bogus", "bogus.example", None, ()),
        ("bogus_cd", "bogus.example", None, ()),
        ("filter", "ads.example", "ads", ()),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it has no question"),
        ("signed = example.com", "not TOML: .*line 1"),
        ('singed = "a.example"', "singed: no such key; did you mean signed"),
        ('signed = ["a.example"]', "signed: .* is not one domain name"),
        ('egress = "https://a.example/"', "egress: .* is not one domain name"),
        ('known = ["a.example"]', "known: not a table"),
        ('known = { a.example = ["127.0.0.1"] }', r"known\.a: no list of addresses.* in quotes"),
        ('known = { "a.example" = [] }', r"known\.a\.example: no list of addresses"),
        ('known = { "a.example" = ["127.0.0"] }', r"known\.a\.example: '127\.0\.0' is not an IPv4 address"),
        ('known = { "a.example" = [2130706433] }', "2130706433 is not an IPv4 address"),
        ('filters = ["a.example"]', "filters: not a table"),
        ("[filters]\nads = []", r"filters\.ads: it has no name"),
        ('[filters]\n"a b" = ["a.example"]', r"filters\.a b: a category is one word"),
        ('[filters]\nsigned = "a.example"', r"filters\.signed: .*move this key above"),
        (f'absent = "{".".join(["a" * 60] * 4)}"', "absent: .*no room"),
        (f"bogus = 'b.example'\n[filters]\nads = {[f'{n}.example' for n in range(15)]}", "17 questions.* 16"),
        ("#" * 70_000, "larger than 64 KiB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_by_file_key_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"mine\.toml: .*{message}"):
        read(tmp_path, text.encode())


WORDS = st.sampled_from(["known", "absent", "bogus", "filters", "ads", "a.example", "127.0.0.1", ""])
VALUES = st.recursive(WORDS | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner))


@given(st.dictionaries(WORDS, VALUES, max_size=2))
def test_any_values_are_refused_or_survive_storing(data):
    try:
        controls = Controls.from_json(data)
    except InputError:
        return
    assert Controls.from_json(controls.to_json()) == controls


def test_settings_keep_the_questions_when_the_file_is_gone(tmp_path):
    controls = read(tmp_path, TEXT.encode())
    settings = VerifySettings(audit=True, controls=tmp_path / "mine.toml")
    (tmp_path / "mine.toml").unlink()
    stored = VerifySettings.from_json(json.loads(json.dumps(settings.to_json())))
    assert stored.questions == pickle.loads(pickle.dumps(settings)).questions == controls
    assert VerifySettings.from_json({}).questions == default_controls()


@pytest.mark.parametrize("command", ["verify", "run"])
def test_a_command_stops_at_a_bad_file(doqscan, tmp_path, command):
    (path := tmp_path / "mine.toml").write_text("absent = 5")
    done = doqscan(command, "127.0.0.1", "--allow-reserved", "--audit", "--controls", path, status=2)
    assert done.stdout == ""
    assert f"{path}: absent: 5 is not one domain name" in done.stderr
