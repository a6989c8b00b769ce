import http.server
import ssl
import threading
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from blocklists.errors import DoqscanError, InputError
from doqscan.exclusions.downloads import refreshed

GOOD = b"HTTP/1.0 200 OK\r\n\r\n127.10.0.0/24\n"
BAD = {
    "Not Found": b"HTTP/1.0 404 Not Found\r\n\r\n127.11.0.1\n",
    "empty": b"HTTP/1.0 200 OK\r\n\r\n# nothing today\n",
    "the download: this is a web page": b"HTTP/1.0 200 OK\r\n\r\n<html>Please log in</html>\n",
    "cut short": b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\n127.11.0.1\n",
    "Found": b"HTTP/1.0 302 Found\r\nLocation: http://127.0.0.1:9/\r\n\r\n",
}


def self_signed(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=lists")
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(private + certificate.public_bytes(pem))
    return path


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(self.server.reply)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(self_signed(tmp_path / "cert.pem"))
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    monkeypatch.setenv("no_proxy", "*")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.url = f"https://127.0.0.1:{server.server_port}/list"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_download_keeps_the_last_good_copy_and_without_one_stops(server, home, caplog, cause):
    server.reply = BAD[cause]
    with pytest.raises(DoqscanError, match=f"{cause}.*nothing is sent"):
        refreshed(server.url, home)
    server.reply = GOOD
    refreshed(server.url, home)
    server.reply = BAD[cause]
    assert Path(refreshed(server.url, home)).read_text() == "127.10.0.0/24\n"
    assert cause in caplog.text and "using the copy of" in caplog.text


def test_the_path_of_a_copy_refreshes_it_too(server, home):
    server.reply = GOOD
    copy = refreshed(server.url, home)
    server.reply = GOOD + b"127.11.0.1\n"
    assert Path(refreshed(copy, home)).read_text() == "127.10.0.0/24\n127.11.0.1\n"


def test_an_untrusted_server_is_a_failed_download(server, home, monkeypatch):
    server.reply = GOOD
    monkeypatch.delenv("SSL_CERT_FILE")
    with pytest.raises(DoqscanError, match="CERTIFICATE_VERIFY_FAILED"):
        refreshed(server.url, home)


def test_plain_http_is_refused(home):
    with pytest.raises(InputError, match="https://"):
        refreshed("http://127.0.0.1/list", home)


def test_blocklists_of_flag_environment_and_configuration_add_up(doqscan, server, tmp_path):
    server.reply = GOOD
    (tmp_path / "conf").mkdir()
    for name in ("flag", "conf/top", "conf/inner"):
        (tmp_path / name).write_text("127.10.0.1\n")
    (tmp_path / "conf/a.toml").write_text('blocklist = "top"\n[optout.check]\nblocklist = ["inner"]\n')
    arguments = ("optout", "check", "127.10.0.1", "--allow-reserved", "-b", "flag", "--config", "conf/a.toml")
    rows = doqscan(*arguments, env={"DOQSCAN_BLOCKLIST": server.url}).stdout.splitlines()[1:]
    assert [Path(row.split(",")[2]).name.split(".")[-1] for row in rows] == [
        "flag:1",
        "list:1",
        "top:1",
        "inner:1",
    ]


def test_a_download_may_be_in_any_format_and_the_plan_calls_it_by_its_url(doqscan, server):
    server.reply = b'HTTP/1.0 200 OK\r\n\r\n{"prefixes":[{"ip_prefix":"127.10.0.0/25"}]}'
    done = doqscan("scan", "127.10.0.0/24", "--allow-reserved", "--dry-run", "-b", server.url)
    holds, plan, _canaries = done.stderr.splitlines()
    assert holds == f"blocklist {server.url} holds 128 addresses"
    assert plan.startswith("Plan: 128 addresses (128 excluded)")
