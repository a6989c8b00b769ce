"""The folder that b32fb47 published gains weeks, and loses those who opt out."""

import os
import re
import subprocess

import pytest

from tests.lab import CA_FILE, Certificate, Host, serving
from tests.published import everything_in
from tests.released.releases import THIRD

pytestmark = pytest.mark.parametrize("release", [THIRD], ids=[THIRD.commit])

OLD_WEEKS = ("2026-01-05", "2026-01-12")
SECOND_HOST = r"127\.53\.0\.2\b|two\.test"


@pytest.fixture
def published(folder):
    subprocess.run(["tar", "--extract", "--file", "published.tar.gz"], cwd=folder, check=True)
    return folder / "published"


def old_files(published):
    return {path: path.read_text() for week in OLD_WEEKS for path in (published / week).iterdir()}


def entries(published):
    return re.findall(r"<entry>.*?</entry>", (published / "feed.xml").read_text(), re.DOTALL)


@pytest.mark.long
def test_a_new_week_leaves_the_old_ones_and_their_entries_in_the_feed(sealed, released, published, doqscan):
    files, feed = old_files(published), entries(published)
    one = Host("127.53.0.1", validates=True, certificate=Certificate.of("dns.one.test"))
    with serving([one, *(Host(f"127.53.0.{n}") for n in (2, 3, 5, 7))]):
        flags = ("--config", "doqscan.toml", "--db", released, "--ca-file", CA_FILE, "-c", 0.5)
        doqscan("weekly", *flags, "--date", "2026-01-26")
    assert os.readlink(published / "latest") == "2026-01-26"
    assert (published / "latest/resolvers.txt").read_text().split() == [f"127.53.0.{n}" for n in (1, 2, 5, 7)]
    assert (published / "latest/recommended.txt").read_text() == "quic://dns.one.test:853\n"
    assert old_files(published) == files
    assert (len(feed), entries(published)[1:]) == (2, feed)


def test_an_opt_out_leaves_the_old_weeks(released, published, doqscan):
    def listing():
        pages = old_files(published) | {path: path.read_text() for path in published.glob("*.*ml")}
        return {path.name for path, text in pages.items() if re.search(SECOND_HOST, text)}

    assert listing() >= {"resolvers.csv", "dnsproxy.txt", "names.jsonl", "report.html", "index.html"}
    doqscan("optout", "add", "127.53.0.2", "--config", "doqscan.toml", "--db", released)
    assert listing() == set()
    assert re.findall(SECOND_HOST, everything_in(published)) == []
    assert [(published / week / "resolvers.txt").read_text().split() for week in OLD_WEEKS] == [
        ["127.53.0.1", "127.53.0.4", "127.53.0.5"],
        ["127.53.0.1", "127.53.0.5", "127.53.0.7"],
    ]
