"""What `export` lists can be used by another DoQ client."""

import json
import subprocess

import pytest


@pytest.mark.interop
def test_an_exported_resolver_answers_kdig(real_servers, doqscan):
    doqscan("run", "127.0.1.0/24", "--allow-reserved", "--query", "example.test", "-c", 1)
    upstreams = doqscan("export", "--format", "dnsproxy", "--status", "answered").stdout.split()
    assert upstreams and all(line.startswith("quic://dns.example.test:") for line in upstreams)
    exported = json.loads(doqscan("export", "--format", "json").stdout)
    assert len(exported) == 2
    for row in exported:
        kdig = ["kdig", "+quic", f"@{row['ip']}", "-p", str(row["port"]), "example.test", "SOA"]
        assert "status: NOERROR" in subprocess.check_output(kdig, text=True, timeout=30)
