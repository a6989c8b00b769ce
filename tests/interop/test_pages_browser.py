"""Real Chromium on pages that misbehave, and on pages that try to get around the gate."""

import asyncio
import os
import select
import signal
import socket
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address

import dns.name
import pytest
import pytest_asyncio

from blocklists.gate import Gate
from doqscan.campaigns.pages import chromium
from doqscan.campaigns.pages.browser import browsing
from doqscan.campaigns.pages.load import LoadFailed
from doqscan.campaigns.pages.lookups import Lookups, answer_locally
from doqscan.campaigns.pages.programs import find_programs
from doqscan.lab.sites import ADDRESSES, SIMPLE, SITES
from tests.doqscan.campaigns.pages.rig import Zone
from tests.lab import CA_FILE, Certificate, Host, serving
from tests.processes import alive, descendants
from tests.waiting import until
from verifier.contact import ContactRule

pytestmark = [pytest.mark.interop, pytest.mark.asyncio(loop_scope="module")]

WEB, BAIT, BAIT_PORT = "127.59.0.1", "127.59.0.2", 8099
CONTACT = "https://scan.example.test/"
UNTRUSTED = Host(
    "127.59.0.3", ports=(), protocols={"doh"}, certificate=Certificate.of("bad.test", trusted=False)
)
RECORDS = {
    "*": [f"A {WEB}"],
    SIMPLE: [f"A {ADDRESSES[SIMPLE]}"],
    "wrong-name.test": [f"A {ADDRESSES[SIMPLE]}"],
    "bad.test": [f"A {UNTRUSTED.ip}"],
    "bait.test": [f"A {BAIT}"],
    "none.test": [],
}
LITERALS = [
    *(BAIT, f"{BAIT}.", str(int(ip_address(BAIT))), "0x7f.59.0.2", "127.59.2", f"[::ffff:{BAIT}]", "[::1]"),
    *("127.0.0.1", "localhost", "LOCALHOST.", "a.localhost", "bait.test", *chromium.listed_hosts()),
]
ESCAPES = f"""
    {"".join(f'<img src="http://{host}:{BAIT_PORT}/">' for host in LITERALS)}
    <iframe src="http://{BAIT}:{BAIT_PORT}/"></iframe><link rel="preconnect" href="http://{BAIT}:{BAIT_PORT}/">
    <img src="/to-literal"><img src="/slow">
    <script>
    new WebSocket("ws://{BAIT}:{BAIT_PORT}/");
    const turn = {{urls: "turn:{BAIT}:{BAIT_PORT}?transport=tcp", username: "a", credential: "b"}};
    const call = new RTCPeerConnection({{iceServers: [{{urls: "stun:{BAIT}:{BAIT_PORT}"}}, turn]}});
    call.createDataChannel("");
    call.setLocalDescription().then(() => fetch("/called"));
    </script>"""
PAGES = {
    "/": "<h1>Hello</h1>",
    "/blank": "",
    "/form": '<html lang="de"><form><input name="email"><input type="password">'
    '<input autocomplete="cc-number"></form><p>Guten Tag, dies ist eine Seite.</p><img src="/slower">',
    "/gstatic": '<img src="http://www.gstatic.com/">',
    "/spin": "<script>for (;;);</script>",
    "/alert": "<script>alert(1)</script>",
    "/saves": '<a href="/file" download></a><script>document.links[0].click()</script><img src="/slow">',
    "/bad-part": '<img src="https://bad.test/">',
    "/moves": '<script>setTimeout(() => location = "http://other.test/", 500)</script><img src="/slower">',
    "/moves-to-nothing": '<script>location = "http://none.test/"</script>',
    "/lies": "<script>performance.getEntriesByType = () => [{loadEventStart: 1}]</script><img src='/slow'>",
    "/stalls": '<img src="/hang">',
    "/escapes": ESCAPES,
}
HEADERS = {
    "/file": (200, {"Content-Disposition": "attachment"}),
    "/to-literal": (302, {"Location": f"http://{BAIT}:{BAIT_PORT}/"}),
    "/missing": (404, {}),
}
PAUSES = {"/slow": 1, "/slower": 6, "/hang": 30}


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers))
        time.sleep(PAUSES.get(self.path, 0))
        status, headers = HEADERS.get(self.path, (200, {}))
        with suppress(OSError):
            self.send_response(status)
            usual = {"Content-Type": "text/html", "Cache-Control": "max-age=600", "Set-Cookie": "seen=1"}
            for name, value in (usual | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(PAGES.get(self.path, "Something").encode())

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site(sealed):
    with ThreadingHTTPServer((WEB, 80), Site) as server, serving([SITES[0], UNTRUSTED]):
        server.requests = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser(site):
    async with browsing(find_programs(ca_file=str(CA_FILE)), CONTACT) as started:
        yield started


@pytest.fixture
def blocklist(tmp_path):
    (path := tmp_path / "blocklist.txt").write_text(f"{BAIT}\n")
    return path


@pytest.fixture
def zone():
    return Zone(RECORDS)


@pytest.fixture
def load(browser, site, zone, blocklist):
    site.requests.clear()
    with Gate(allow_reserved=True, blocklists=[blocklist]) as gate:
        yield lambda url, deadline=20: browser.load(
            f"http://page.test{url}" if url.startswith("/") else url,
            Lookups(zone.resolve, gate, ContactRule(gate)),
            deadline,
        )


async def failure_of(loading):
    with pytest.raises(LoadFailed) as raised:
        await loading
    return raised.value.cause, raised.value.detail


async def requested(site, path):
    await until(lambda: path in dict(site.requests))


async def test_the_browsers_own_look_ups_are_not_forwarded(browser, load, zone, monkeypatch):
    outside_loads = set()

    def note(request):
        outside_loads.add(dns.name.from_wire(request.question.name, 0)[0].to_text())
        return answer_locally(request)

    monkeypatch.setattr("doqscan.campaigns.pages.browser.answer_locally", note)
    browser.end()  # it is busiest in its first seconds, and probes its DoH server after five
    await load("/form")
    assert sorted(zone.asked) == [("page.test", "A"), ("page.test", "HTTPS")]
    # It makes none that could fall into a load by chance.
    assert {name for name in outside_loads if not name.endswith(".invalid.")} <= {"www.gstatic.com."}


async def test_a_page_may_use_the_name_that_the_browser_probes_with(load, zone):
    assert (await load("/gstatic")).failed_requests == 0
    assert ("www.gstatic.com", "A") in zone.asked


async def test_every_load_starts_cold_and_names_the_contact(load, site, zone):
    for _ in range(2):
        await load("/")
    visits = [headers for path, headers in site.requests if path == "/"]
    assert [each["Cookie"] for each in visits] == [None, None]
    assert zone.asked.count(("page.test", "A")) == 2
    assert visits[0]["User-Agent"].endswith(f" doqscan (+{CONTACT})")


async def test_times_are_the_browsers_own(load):
    assert (await load("/lies")).plt_ms > 1000
    assert (await load("/blank")).fcp_ms is None
    moved = await load("/moves")
    assert moved.final_url == "http://other.test/"
    assert 500 < moved.plt_ms < 6000


async def test_the_given_roots_are_trusted(load):
    assert (await load(f"https://{SIMPLE}/")).final_url == f"https://{SIMPLE}/"


@pytest.mark.parametrize(
    ("url", "cause", "detail"),
    [
        ("/alert", "dialog", "the page opened a dialog"),
        ("/file", "download", "http://page.test/file is a download"),
        ("/saves", "download", "the page started to download http://page.test/file"),
        ("/missing", "http_error", "status 404"),
        ("https://bad.test/", "certificate_error", "ERR_CERT_AUTHORITY_INVALID"),
        ("https://wrong-name.test/", "certificate_error", "ERR_CERT_COMMON_NAME_INVALID"),
        ("/bad-part", "certificate_error", "ERR_CERT_AUTHORITY_INVALID at https://bad.test/"),
        ("http://page.test:8098/", "network_error", "ERR_CONNECTION_REFUSED"),
        ("http://none.test/", "dns_error", "ERR_NAME_NOT_RESOLVED"),
        ("/moves-to-nothing", "dns_error", "ERR_NAME_NOT_RESOLVED at http://none.test/"),
        ("/to-literal", "dns_error", "ERR_NAME_NOT_RESOLVED"),
    ],
)
async def test_a_bad_page_fails_with_its_cause(load, url, cause, detail):
    assert await failure_of(load(url)) == (cause, detail)


@pytest.mark.parametrize("url", ["/hang", "/spin"])
async def test_a_page_that_hangs_ends_at_the_deadline_with_its_browser(browser, load, url):
    await browser.start()
    before = [pid for pid, command in descendants(os.getpid()).items() if "chrom" in command]
    assert await failure_of(load(url, deadline=1.5)) == ("timeout", "the page did not load in 1.5 s")
    assert len(before) > 3
    assert alive(before) == set()


@pytest.mark.parametrize("victim", ["--type=renderer", "chromedriver --port"])
async def test_a_crash_fails_one_load_and_not_the_next(load, site, victim):
    loading = asyncio.create_task(failure_of(load("/stalls")))
    await requested(site, "/hang")
    for pid, command in descendants(os.getpid()).items():
        if victim in command:
            os.kill(pid, signal.SIGKILL)
    assert (await loading)[0] == "crashed"
    assert (await load("/")).final_url == "http://page.test/"


async def test_no_way_of_naming_an_address_gets_around_the_gate(browser, load, site, monkeypatch):
    # Without these, WebRTC stays idle in a namespace that has only loopback.
    usual, more = chromium.switches, ["--allow-loopback-in-peer-connection", "--use-fake-ui-for-media-stream"]
    monkeypatch.setattr(chromium, "switches", lambda *arguments: usual(*arguments) + more)
    browser.end()
    with ExitStack() as stack:
        baits = [
            stack.enter_context(socket.create_server((BAIT, BAIT_PORT))),
            stack.enter_context(socket.create_server(("127.0.0.1", BAIT_PORT))),
            stack.enter_context(socket.create_server(("::1", BAIT_PORT), family=socket.AF_INET6)),
            datagrams := stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)),
        ]
        datagrams.bind((BAIT, BAIT_PORT))
        await load("/escapes")
        assert {"/to-literal", "/called"} <= dict(site.requests).keys()
        assert select.select(baits, [], [], 0)[0] == []


async def test_an_address_that_is_excluded_during_a_load_ends_it(load, site, blocklist):
    loading = asyncio.create_task(failure_of(load("/stalls")))
    await requested(site, "/hang")
    blocklist.write_text(f"{WEB}\n")
    assert await loading == ("excluded", f"{WEB} was excluded during the load")
