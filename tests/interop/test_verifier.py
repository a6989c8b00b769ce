"""The verifier's records of the real servers, each field checked against kdig or openssl."""

import asyncio
import hashlib
import re
import ssl
import subprocess
from datetime import UTC, datetime

import pytest

from blocklists.gate import Gate
from scanner.quic import draft
from tests.interop.real_servers import CADDY, DNSDIST, HICKORY, KNOT, NAME, PEERS, ZONE
from tests.verifier.servers import endpoint, verified
from verifier.clients import CLIENTS, Session
from verifier.record import PROTOCOLS

pytestmark = pytest.mark.interop

PORTS = {KNOT: 853, HICKORY: 8853, DNSDIST: 853, CADDY: 8853}
TLS = [(KNOT, "dot"), (HICKORY, "dot"), (HICKORY, "doh"), (DNSDIST, "dot"), (DNSDIST, "doh")]
KDIG = {
    "doq": ["+quic"],
    "do53_udp": ["+notcp"],
    "do53_tcp": ["+tcp"],
    "dot": ["+tls"],
    "doh": ["+https", f"+tls-sni={NAME}", f"+tls-hostname={NAME}"],
}


@pytest.fixture(scope="module")
def records(real_servers):
    endpoints = [endpoint(ip, port) for ip, port in PORTS.items()]
    found = asyncio.run(
        verified(*endpoints, protocols=PROTOCOLS, query=ZONE, ca_file=real_servers.cert, timeout=3)
    )
    return {str(record.ip): record for record in found}


def kdig(ip, *options, question=(ZONE,)):
    command = [PEERS / "kdig", f"@{ip}", "+timeout=2", "+retry=0", *options, *question]
    return subprocess.run(command, capture_output=True, text=True, timeout=30).stdout


def openssl(*arguments, input=""):
    done = subprocess.run(
        ["openssl", *map(str, arguments)], input=input, capture_output=True, timeout=30, errors="replace"
    )
    return done.stdout


def s_client(ip, port, *options):
    return openssl("s_client", "-connect", f"{ip}:{port}", "-showcerts", *options)


def test_the_four_servers_are_found_as_what_they_are(records):
    def summary(record):
        supported = {name for name, result in record.protocols.items() if result.supported}
        return record.status, record.failure, supported, record.dox

    plain = {"do53_udp", "do53_tcp", "dot"}
    assert summary(records[KNOT]) == ("answered", None, plain, False)
    assert summary(records[HICKORY]) == ("answered", None, plain | {"doh"}, True)
    assert summary(records[DNSDIST]) == ("failed", "refused", plain | {"doh"}, False)
    assert summary(records[CADDY]) == ("failed", "no_common_alpn", set(), False)


@pytest.mark.parametrize("protocol", KDIG)
@pytest.mark.parametrize("ip", PORTS)
def test_kdig_confirms_each_status_and_code(real_servers, records, ip, protocol):
    result = records[ip] if protocol == "doq" else records[ip].protocols[protocol]
    trust = [f"+tls-ca={real_servers.cert}"] if protocol == "doh" else []
    text = kdig(ip, "-p", str(result.port), *KDIG[protocol], *trust)
    if (ip, protocol) == (HICKORY, "dot"):  # kdig always offers the ALPN that Hickory rejects
        assert "status:" not in text and result.supported and result.alpn is None
        assert "no peer certificate" in s_client(ip, 853, "-alpn", "dot")
        return
    header = re.search(r"status: (\w+).*\n;; Flags: ([^;]*);.*ANSWER: (\d+)", text)
    assert result.supported == bool(header)
    if header:
        assert result.rcode == header[1]
        assert (result.status == "resolves") == ("ra" in header[2].split() and header[3] != "0")
    if header and protocol == "doq":
        assert f"(QUIC{result.quic_version})-(TLS1.3)" in text
    if header and protocol == "doh":
        assert f"(HTTP/{result.http_version}-{result.method})-({NAME}{result.path})" in text


@pytest.mark.parametrize("ip", [KNOT, HICKORY])
def test_kdig_confirms_the_doq_certificate_and_its_trust(real_servers, records, ip):
    certificate = records[ip].certificate
    options = ["-p", str(PORTS[ip]), "+quic", f"+tls-hostname={certificate.names[0]}"]
    text = kdig(ip, "-d", *options, f"+tls-ca={real_servers.cert}")
    assert f"#1, {certificate.subject}" in text and "#2" not in text and certificate.chain_length == 1
    assert certificate.trusted and "The certificate is trusted" in text
    assert (
        certificate.sha256
        == hashlib.sha256(ssl.PEM_cert_to_DER_cert(real_servers.cert.read_text())).hexdigest()
    )


@pytest.mark.parametrize("ip", [KNOT, HICKORY, DNSDIST])
def test_kdig_confirms_keepalive_and_ddr(records, ip):
    text = kdig(ip, "+tcp", "+ednsopt=11")
    assert "status: NOERROR" in text
    assert records[ip].protocols["do53_tcp"].keepalive == bool(
        re.search(r"Option \(11\): \w|KEEPALIVE", text)
    )
    assert bool(records[ip].ddr) == bool(kdig(ip, "+short", question=("_dns.resolver.arpa", "SVCB")).strip())


@pytest.mark.parametrize("ip", [KNOT, HICKORY, DNSDIST])
def test_kdig_confirms_fast_open(records, ip):
    def accepted():
        names, values = (line.split() for line in open_netstat()[:2])
        return int(values[names.index("TCPFastOpenActive")])

    before = accepted()
    assert all("NOERROR" in kdig(ip, "+tcp", "+fastopen") for _ in range(2))
    assert records[ip].protocols["do53_tcp"].fast_open == (accepted() > before)


def open_netstat():
    with open("/proc/self/net/netstat") as file:
        return file.readlines()


@pytest.mark.parametrize(("ip", "protocol"), TLS)
def test_openssl_confirms_the_tls_versions_and_the_alpn(records, ip, protocol):
    result = records[ip].protocols[protocol]
    flags = {"1.2": "-tls1_2", "1.3": "-tls1_3"}
    accepted = [
        name for name, flag in flags.items() if f"New, TLSv{name}," in s_client(ip, result.port, flag)
    ]
    assert (list(result.tls_versions), result.tls_version) == (accepted, accepted[-1])
    text = s_client(ip, result.port, "-alpn", "dot" if protocol == "dot" else "h2,http/1.1")
    assert [result.alpn] == (re.findall(r"ALPN protocol: (\S+)", text) or [None])


@pytest.mark.parametrize(("ip", "protocol"), TLS)
def test_openssl_confirms_the_certificate(real_servers, records, ip, protocol):
    result = records[ip].protocols[protocol]
    certificate = result.certificate
    text = s_client(ip, result.port, "-CAfile", real_servers.cert)
    chain = re.findall(r"-----BEGIN CERT.*?END CERTIFICATE-----", text, re.DOTALL)
    assert certificate.trusted == ("Verification: OK" in text)
    assert certificate.chain_length == len(chain)
    assert certificate.chain_bytes == sum(len(ssl.PEM_cert_to_DER_cert(pem)) for pem in chain)

    def x509(*options):
        return openssl("x509", "-noout", "-nameopt", "RFC2253", *options, input=chain[0]).strip()

    def date(option):
        return datetime.fromtimestamp(ssl.cert_time_to_seconds(x509(option).partition("=")[2]), UTC)

    assert certificate.sha256 == x509("-fingerprint", "-sha256").partition("=")[2].replace(":", "").lower()
    assert (f"subject={certificate.subject}", f"issuer={certificate.issuer}") == (
        x509("-subject"),
        x509("-issuer"),
    )
    assert (certificate.not_before, certificate.not_after) == (date("-startdate"), date("-enddate"))
    assert list(certificate.names) == re.findall(r"DNS:([^\s,]+)", x509("-ext", "subjectAltName"))
    assert certificate.key_type == "ec-p" + re.search(r"NIST CURVE: P-(\d+)", x509("-text"))[1]
    assert certificate.valid_for_address == ("does match" in x509("-checkip", ip))
    if result.server_name:
        assert certificate.valid_for_name == ("does match" in x509("-checkhost", result.server_name))


def test_what_the_doq_sessions_offer(records):
    knot, hickory = records[KNOT], records[HICKORY]
    assert (knot.versions, knot.alpns, knot.exhaustive) == (("v1", "v2"), ("doq",), True)
    assert hickory.versions == ("v1", *(f"draft-{number}" for number in range(34, 28, -1)))
    assert (knot.resumption, knot.zero_rtt, knot.new_token, knot.idle_timeout) == (True, True, True, 4)
    assert (hickory.resumption, hickory.zero_rtt, hickory.new_token) == (True, False, False)
    assert not any((knot.retry, knot.amplification_limited, hickory.retry, hickory.amplification_limited))


@pytest.mark.parametrize("number", range(29, 35))
async def test_hickory_answers_and_resumes_in_each_draft(real_servers, number):
    session = Session(quic_version=draft(number))
    with Gate(allow_reserved=True) as gate:
        for resumed in (False, True):
            with CLIENTS["doq"](endpoint(HICKORY, 8853), gate, session) as client:
                await client.connect()
                assert (await client.query(ZONE)).response.answer and await client.wait_for_ticket()
            assert (client.version, client.resumed) == (draft(number), resumed)
            session = client.session


async def test_caddy_speaks_http3_and_no_doh(real_servers):
    (record,) = await verified(endpoint(CADDY, 8853), protocols=("doh", "doh3"), doh_port=8853, sni=NAME)
    for result in record.protocols["doh"], record.protocols["doh3"]:
        assert (result.status, result.failure) == ("handshake", "bad_response")
