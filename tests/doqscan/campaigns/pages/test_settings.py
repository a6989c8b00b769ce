"""Which URLs are pages, and what the command makes of its flags."""

import json
import sys

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from blocklists.errors import InputError
from doqscan.campaigns.pages import chromium
from doqscan.campaigns.pages.programs import Missing, find_programs
from doqscan.campaigns.pages.settings import PageSettings, page_url
from doqscan.cli.commands.uses.pages import cli
from doqscan.operations.doctor import check_browser

RESOLVER = ("--resolver", "127.53.0.1", "--allow-reserved")


def pages(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("Example.TEST", "https://example.test/"),
        ("example.test:8443/a?b#c", "https://example.test:8443/a?b#c"),
        ("HTTP://example.test.:80", "http://example.test/"),
        ("https://bücher.test/Ä", "https://xn--bcher-kva.test/Ä"),
        ("163.test", "https://163.test/"),
    ],
)
def test_a_page_has_one_spelling(text, url):
    assert page_url(text) == url


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (
            "file:///etc/passwd javascript:alert(1) chrome://gpu data:,x ftp://a.test view-source:a",
            "only http",
        ),
        ("127.0.0.1 http://[::1]/ http://2130706433/ http://0x7f.0.0.0xa/ http://127.1./", "has an address"),
        ("localhost http://a.localhost./ printer.local", "local name"),
        ("https://me:secret@a.test/", "^the URL of a.test has a user name, which would be stored$"),
        ("https:// http://a.test:99999/ http://a.test:0/ http://[a/ a.test/\x1b", "is not a URL"),
        ("a..test https://a.test\\b.test/", "is not a domain name"),
        ("a.test/" + "x" * 2000, "longer than the limit"),
    ],
    ids=range(7),
)
def test_what_is_no_page_is_refused(texts, message):
    for text in texts.split(" "):
        with pytest.raises(InputError, match=message):
            page_url(text)


@given(st.sampled_from(["", "http://", "https://a.test"]), st.text("ab1.:/@[]#?%\\ ü", max_size=12))
def test_a_stored_url_is_read_back_as_itself(start, rest):
    try:
        settings = PageSettings(pages=(start + rest,))
    except InputError:
        return
    assert PageSettings.from_json(json.loads(json.dumps(settings.to_json()))) == settings


def test_a_dry_run_needs_no_browser_and_makes_no_inventory(tmp_path, home, monkeypatch):
    monkeypatch.setenv("PATH", "")
    (tmp_path / "top.csv").write_text("1,a.test\n2,b.test\n3,c.test\n")
    (tmp_path / "block.txt").write_text("127.53.0.2\n")
    plan = pages(
        *("https://A.test/", "d.test", "-i", tmp_path / "top.csv", "--top", 2, *RESOLVER),
        *("--resolver", "127.53.0.2:8853", "-b", tmp_path / "block.txt", "--protocols", "DoQ,doh"),
        *("--rounds", 2, "--every", "1h", "--dry-run", "--format", "jsonl"),
    )
    counts = {"addresses": 1, "excluded": 1, "public": 0, "pages": 3, "rounds": 2}
    assert json.loads(plan) == counts | {"loads": 48, "navigations": 60, "seconds": 3660}
    assert not home.exists()


def test_resolvers_are_picked_out_of_a_document_whatever_column_the_pages_are_in(tmp_path):
    (tmp_path / "top.csv").write_text("site,owner\na.test,b.test\n")
    (tmp_path / "providers.md").write_text(
        "# Providers\n\nSee [them](https://web.test/).\n\n"
        "| One | `quic://127.53.0.7` |\n| Two | `quic://127.53.0.8:784` |\n"
    )
    plan = pages(
        *("-i", tmp_path / "top.csv", "--column", "site", "--resolver-file", tmp_path / "providers.md"),
        *(*RESOLVER, "--dry-run", "--format", "jsonl"),
    )
    assert [json.loads(plan)[key] for key in ("addresses", "pages")] == [3, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("-i", "-", "--resolver-file", "-"), "only one list can come from standard input"),
        (RESOLVER, "give the pages to load"),
        (("a.test",), "give one of these"),
        (("a.test", *RESOLVER, "--targets", "study"), "give one of these"),
        (("a.test", *RESOLVER, "--loads", 0), "--loads must be between 1 and 100"),
        (("a.test", *RESOLVER, "--timeout", "1h"), "--timeout must be above 0 and at most 600"),
        (("a.test", *RESOLVER, "--distribute"), "--distribute needs a --vantage"),
        (("a.test", "--cancel", 1), "--cancel takes no pages"),
    ],
)
def test_bad_usage_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        pages(*arguments)


def test_a_whole_tranco_list_needs_top(tmp_path):
    (tmp_path / "top.csv").write_text("".join(f"{n},site{n}.test\n" for n in range(1, 10_002)) + "unread")
    with pytest.raises(InputError, match="at most 10,000 pages; take the first with --top N"):
        pages("-i", tmp_path / "top.csv", *RESOLVER)


def test_each_missing_part_comes_with_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with monkeypatch.context() as without_selenium:
        without_selenium.setitem(sys.modules, "selenium", None)
        assert [(check.check, check.status, check.remedy) for check in check_browser(None)] == [
            ("selenium", "warning", "in doqscan's checkout, run pip install '.[web]'"),
            ("browser", "warning", "on Debian, run sudo apt install chromium"),
            ("browser driver", "warning", "on Debian, run sudo apt install chromium-driver"),
        ]
        with pytest.raises(Missing, match=r"pip install '.\[web\]'"):
            pages("a.test", *RESOLVER)
    for program, package in (("chromium", "chromium"), ("chromedriver", "chromium-driver")):
        with pytest.raises(Missing, match=f"apt install {package}$"):
            pages("a.test", *RESOLVER)
        (tmp_path / program).touch(0o755)
    assert [check.status for check in check_browser(None)] == ["ok"] * 3


def test_the_driver_beside_a_given_browser_is_preferred(tmp_path):
    for program in ("chrome", "chromedriver"):
        (tmp_path / program).touch(0o755)
    assert find_programs(str(tmp_path / "chrome")).driver == str(tmp_path / "chromedriver")


def test_the_names_of_the_hosts_file_are_kept_from_the_browser(tmp_path, monkeypatch):
    monkeypatch.setattr(chromium, "HOSTS_FILE", tmp_path / "hosts")
    chromium.HOSTS_FILE.write_text("# a comment\n127.0.0.9 NAS nas.home.test. # old.test\n::1 a,b\n")
    assert chromium.listed_hosts() == ["nas", "nas.home.test"]
    chromium.HOSTS_FILE.write_text("".join(f"127.0.0.9 ads{n}.test\n" for n in range(5000)))
    with pytest.raises(InputError, match="has 5,000 names, too many"):
        chromium.listed_hosts()
