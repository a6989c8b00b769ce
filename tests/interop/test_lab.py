"""The lab's truth, as kdig and openssl confirm it."""

import hashlib
import re
import ssl
import subprocess

import pytest

from doqscan.lab.misbehaving import MISBEHAVING
from doqscan.lab.population import population
from tests.lab import CA_FILE, serving, truth

pytestmark = pytest.mark.interop

WORKING = ("splits", "only_p256", "preferred_address", "asks_for_certificate")
HOSTS = [*population(), *(MISBEHAVING[name] for name in WORKING)]
LINES = [line for host in HOSTS for line in truth(host)]


@pytest.fixture(scope="module", autouse=True)
def hosts(sealed):
    with serving(HOSTS):
        yield


def output_of(*command):
    done = subprocess.run(list(map(str, command)), input="", capture_output=True, text=True, timeout=60)
    return done.stdout


def kdig_status(ip, port, *options):
    text = output_of("kdig", f"@{ip}", "-p", port, "+retry=0", "+timeout=5", *options, "example.com")
    if not (header := re.search(r"status: (\w+).*\n;; Flags: ([\w ]*);", text)):
        return "failed"
    return "resolves" if header[1] == "NOERROR" and "ra" in header[2].split() else "answered"


def test_kdig_agrees_on_doq():
    # kdig speaks only v1 and the ALPN `doq`, and waits out its timeout on whatever is not QUIC.
    known = [line for line in LINES if (line.get("quic_version"), line.get("alpn")) == ("v1", "doq")]
    known += [line for line in LINES if line["failure"] == "no_common_alpn"]
    assert len(known) > 40
    assert [kdig_status(line["ip"], line["port"], "+quic") for line in known] == [x["status"] for x in known]


@pytest.mark.parametrize(
    ("protocol", "usual_port", "option"),
    [("do53_tcp", 53, "+tcp"), ("dot", 853, "+tls"), ("doh", 443, "+https"), ("doh", 443, "+https-get")],
)
def test_kdig_agrees_on_the_other_protocols(protocol, usual_port, option):
    expected, found = {}, {}
    for line in LINES:
        result = line["protocols"][protocol]
        # kdig wants HTTP/2 for DoH, and TLS 1.3 for DoT.
        if result.get("http_version") != "1.1" and (protocol, result.get("tls_version")) != ("dot", "1.2"):
            path = [f"+https={result['path']}"] if "path" in result else []
            expected[line["ip"]] = result["status"]
            found[line["ip"]] = kdig_status(line["ip"], result.get("port", usual_port), *path, option)
    assert found == expected
    assert {"failed", "resolves"} <= set(found.values())


def test_openssl_agrees_on_certificates_trust_and_tls_versions():
    lines = [line for line in LINES if "port" in line["protocols"]["dot"] and "certificate" in line]
    assert {line["certificate"]["trusted"] for line in lines} == {True, False}
    for line in lines:
        dot = line["protocols"]["dot"]
        text = output_of("openssl", "s_client", "-connect", f"{line['ip']}:{dot['port']}", "-CAfile", CA_FILE)
        pem = re.search(r"-----BEGIN CERT.*END CERTIFICATE-----", text, re.DOTALL)[0]
        assert hashlib.sha256(ssl.PEM_cert_to_DER_cert(pem)).hexdigest() == line["certificate"]["sha256"]
        assert ("Verification: OK" in text) == line["certificate"]["trusted"]
        assert f"New, TLSv{dot['tls_version']}," in text
