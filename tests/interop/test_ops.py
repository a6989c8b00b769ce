import re
import subprocess
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from types import SimpleNamespace

import pytest

from doqscan.operations import metrics
from tests.inventories import week
from tests.published import audited, publish
from tests.waiting import eventually

pytestmark = pytest.mark.interop

OPS = Path(__file__).parents[2] / "ops"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_accepts_the_units_and_finds_them_hardened():
    units = sorted((OPS / "systemd").iterdir())
    assert len(units) == 5 and "doqscan" not in run("systemd-analyze", "verify", *units)
    for service in (unit for unit in units if unit.suffix == ".service"):
        run("systemd-analyze", "security", "--offline=true", "--threshold=25", service)


def test_every_unit_that_uses_the_inventory_waits_for_its_unit():
    for name in ("weekly", "worker", "stub"):
        text = (OPS / "systemd" / f"doqscan-{name}.service").read_text()
        assert re.findall(r"^(\w+)=.*doqscan-db.service", text, re.MULTILINE) in (
            ["Requires", "After"],
            ["After", "Requires"],
        )


def test_each_alert_fires_when_it_should():
    tests = Path(__file__).with_name("alerts_test.yml")
    assert "SUCCESS" in run("promtool", "test", "rules", tests)
    alerts = re.findall(r"alert: (\w+)", (OPS / "alerts.yml").read_text())
    assert [name for name in alerts if name not in tests.read_text()] == []


@contextmanager
def nginx_serving(published, folder):
    """Gives a function that fetches a path through the snippet, as its status, headers and text."""
    snippet = (OPS / "nginx.conf").read_text().replace("/var/lib/doqscan/published", str(published))
    temporary = "".join(
        f"{kind}_temp_path t;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; user root; pid pid; events {}"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:8080;\n{snippet} }} }}"
    )
    nginx = ("nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr")
    run(*nginx, "-t")
    (folder / "pid").unlink(missing_ok=True)

    def fetch(path):
        with closing(HTTPConnection("127.0.0.1", 8080, timeout=30)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return SimpleNamespace(
                status=response.status, headers=response.headers, body=response.read().decode()
            )

    with subprocess.Popen(nginx) as server:
        try:
            eventually((folder / "pid").exists)
            yield fetch
        finally:
            server.terminate()


async def test_nginx_serves_the_site_and_all_that_it_links_to(inventory, tmp_path, sealed):
    root = tmp_path / "published"
    for number in range(2):
        await publish(inventory, root, number, [audited(1, "a.test"), audited(2 + number, "b.test")])
    (root / ".2026-01-19.draft").mkdir()
    (root / ".2026-01-19.draft/resolvers.txt").write_text("127.9.0.1\n")
    types = {".html": "text/html", ".txt": "text/plain", ".jsonl": "text/plain", ".csv": "text/csv"}
    with nginx_serving(root, tmp_path) as fetch:
        assert fetch("/doq").headers["Location"] == "/doq/"
        site = fetch("/doq/")
        assert site.body == (root / "index.html").read_text()
        # A policy in a header would hold beside the page's own, and stop its script.
        assert (site.headers["Content-Security-Policy"], site.headers["Cache-Control"]) == (None, "no-cache")
        links = set(re.findall(r'href="([^":#]+)"', site.body))
        assert {"feed.xml", "latest/dnsproxy.txt", f"{week(0)}/report.html", f"{week(1)}/changes.csv"} < links
        for link in links:
            got, kind = fetch(f"/doq/{link}"), types.get(Path(link).suffix, "application/atom+xml")
            assert got.body == (root / link).read_bytes().decode(), link
            assert got.headers["Content-Type"] == f"{kind}; charset=utf-8", link
        for path in (".2026-01-19.draft/resolvers.txt", "latest/missing.txt"):
            assert fetch(f"/doq/{path}").status == 404


def test_nginx_serves_the_page_with_the_snippet(doqscan, tmp_path, sealed):
    identity = ("--operator", "<b>Us</b>\nContact: x", "--optout-email", "out@example.test")
    doqscan("page", "page", "--config", OPS / "doqscan.toml", *identity)
    with nginx_serving(tmp_path, tmp_path) as fetch:
        html, text = fetch("/").body, fetch("/.well-known/probing.txt")
    fields = text.body.splitlines()[1:]
    assert text.headers["Content-Type"] == "text/plain; charset=utf-8"
    assert "&lt;b&gt;Us" in html and "mailto:out@example.test" in html and "1 QUIC packet of" in html
    names = ["Canonical", "Contact", "Contact", "Expires", "Preferred-Languages", "Description"]
    assert [field.partition(":")[0] for field in fields] == names


def test_prometheus_accepts_the_rules_and_they_name_real_metrics():
    assert "SUCCESS" in run("promtool", "check", "rules", OPS / "alerts.yml")
    source = Path(metrics.__file__).read_text()
    used = set(re.findall(r"doqscan_(\w+)", (OPS / "alerts.yml").read_text()))
    assert used and all(f'{name}"' in source for name in used)


def test_zmap_loads_the_exported_optouts(doqscan, tmp_path, sealed):
    doqscan("optout", "add", "127.53.0.5-127.53.0.200", "2001:db8::/32", "--contact", "noc@example.test")
    doqscan("optout", "export", "-o", "blocklist")
    (tmp_path / "empty").touch()
    interface = ("-i", "lo", "-S", "127.0.0.1", "-G", "02:00:00:00:00:01")
    lists = ("-C", tmp_path / "empty", "-b", tmp_path / "blocklist")
    # ZMap 2.1.1 aborts if its order starts at 0, as with one seed in 257 for so few targets (cyclic.c).
    sending = ("-p", "853", "-c", "1", "-T", "1", "--seed", "1")
    printed = run("zmap", "--dryrun", *lists, *interface, *sending, "127.53.0.0/24")
    assert {int(host) for host in re.findall(r"daddr: 127\.53\.0\.(\d+)", printed)} == {
        *range(5),
        *range(201, 256),
    }
