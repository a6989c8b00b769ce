import re
import subprocess
import urllib.request
from pathlib import Path

import pytest

from doqscan.operations import metrics
from tests.waiting import eventually

pytestmark = pytest.mark.interop

OPS = Path(__file__).parents[2] / "ops"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_systemd_accepts_the_units_and_finds_them_hardened():
    units = sorted((OPS / "systemd").iterdir())
    assert len(units) == 4 and "doqscan" not in run("systemd-analyze", "verify", *units)
    for service in (unit for unit in units if unit.suffix == ".service"):
        run("systemd-analyze", "security", "--offline=true", "--threshold=25", service)


def test_nginx_serves_the_page_with_the_snippet(doqscan, tmp_path, sealed):
    identity = ("--operator", "<b>Us</b>\nContact: x", "--optout-email", "out@example.test")
    doqscan("page", "page", "--config", OPS / "doqscan.toml", *identity)
    snippet = (OPS / "nginx.conf").read_text().replace("/var/lib/doqscan/published", str(tmp_path))
    temporary = "".join(
        f"{kind}_temp_path t;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; user root; pid pid; events {}"
        f"http {{ access_log off; {temporary} server {{ listen 127.0.0.1:8080;\n{snippet} }} }}"
    )
    nginx = ("nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr")
    run(*nginx, "-t")
    (tmp_path / "pid").unlink(missing_ok=True)
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    with subprocess.Popen(nginx) as server:
        try:
            eventually((tmp_path / "pid").exists)
            with (
                fetch("http://127.0.0.1:8080/") as page,
                fetch("http://127.0.0.1:8080/.well-known/probing.txt") as text,
            ):
                html, fields = page.read().decode(), text.read().decode().splitlines()[1:]
        finally:
            server.terminate()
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
    printed = run("zmap", "--dryrun", *lists, *interface, "-p", "853", "-c", "1", "-T", "1", "127.53.0.0/24")
    assert {int(host) for host in re.findall(r"daddr: 127\.53\.0\.(\d+)", printed)} == {
        *range(5),
        *range(201, 256),
    }
