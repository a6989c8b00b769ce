"""Drives Chromium with Selenium: a cold tab, one navigation, and its times. Every call blocks."""

import json
import re
import socket
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import urllib3.exceptions
import websocket
from selenium import webdriver
from selenium.common.exceptions import UnexpectedAlertPresentException, WebDriverException
from selenium.webdriver.chromium.remote_connection import ChromiumRemoteConnection
from selenium.webdriver.common.proxy import Proxy, ProxyType
from selenium.webdriver.remote.client_config import ClientConfig

from doqscan.campaigns.pages import chromium
from doqscan.campaigns.pages.listener import Listener
from doqscan.campaigns.pages.load import Cause, LoadFailed
from doqscan.campaigns.pages.programs import Programs
from doqscan.campaigns.pages.settings import MAX_DEADLINE

# What a call raises once the tab, the browser or the driver is gone.
GONE = (WebDriverException, urllib3.exceptions.HTTPError, websocket.WebSocketException, OSError)

# It runs in a world of its own, where a page cannot replace what it calls. It gives null after half a second
# without the load event, and waits a second more for a first paint that comes after that event.
_READ_TIMES = """(async () => {
    const event = (register, ms) => new Promise(done => { register(done); setTimeout(done, ms); });
    const navigation = () => performance.getEntriesByType("navigation")[0];
    const loaded = done => addEventListener("load", () => setTimeout(done));
    if (!navigation()?.loadEventStart) await event(loaded, 500);
    if (!navigation()?.loadEventStart) return null;
    const paint = () => performance.getEntriesByName("first-contentful-paint", "paint")[0];
    const painted = done => new PerformanceObserver(() => paint() && done()).observe({type: "paint"});
    if (!paint()) await event(painted, 1000);
    return {
        origin: performance.timeOrigin, fcp: paint()?.startTime ?? null, plt: navigation().loadEventStart,
        status: navigation().responseStatus, url: navigation().name,
        error: document.querySelector(".error-code")?.textContent.trim() ?? "",
    };
})()"""
_NET_ERROR = re.compile(r"(?:ERR|DNS_PROBE)_\w+")
_FAILED_REQUEST = re.compile(r"(\S+) - Failed to load resource: (.*)")


@dataclass(frozen=True)
class Timing:
    start: float  # of the navigation, by the wall clock
    fcp_ms: float | None  # None if the page painted nothing
    plt_ms: float
    final_url: str
    failed_requests: int

    @property
    def end(self) -> float:
        return self.start + max(self.plt_ms, self.fcp_ms or 0) / 1000


def cause_of(code: str) -> Cause:
    """From the name of one of Chromium's network errors."""
    if code.startswith(("ERR_NAME_", "ERR_DNS_", "DNS_PROBE_")):
        return Cause.DNS_ERROR
    if code.startswith(("ERR_CERT", "ERR_SSL_PINNED_KEY", "ERR_SSL_SERVER_CERT")):
        return Cause.CERTIFICATE_ERROR
    if code in ("ERR_HTTP_RESPONSE_CODE_FAILURE", "ERR_INVALID_AUTH_CREDENTIALS", "ERR_TOO_MANY_REDIRECTS"):
        return Cause.HTTP_ERROR
    return Cause.NETWORK_ERROR


class Driver:
    def __init__(self, port: int, folder: Path, programs: Programs, doh: Listener) -> None:
        profile = folder / "profile"
        options = webdriver.ChromeOptions()
        options.binary_location = programs.browser
        options.page_load_strategy = "none"
        for switch in chromium.switches(profile, doh):
            options.add_argument(switch)
        options.add_experimental_option("excludeSwitches", ["disable-popup-blocking"])
        options.add_experimental_option("localState", chromium.local_state(doh))
        options.add_experimental_option("prefs", chromium.preferences(programs.roots))
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        # Remote, unlike Chrome, never runs Selenium Manager, which downloads and reports.
        self._selenium = webdriver.Remote(_connection(f"http://127.0.0.1:{port}"), options=options)
        self.version: str = self._selenium.capabilities["browserVersion"]
        self._home = self._selenium.current_window_handle
        # Selenium's DevTools commands go to a tab, and a tab may not make contexts.
        devtools_port, path = (profile / "DevToolsActivePort").read_text().split()
        self._devtools = websocket.create_connection(
            f"ws://127.0.0.1:{devtools_port}{path}",
            socket=socket.create_connection(("127.0.0.1", int(devtools_port))),
            suppress_origin=True,
        )
        self._context = ""
        self._download: str | None = None

    def open_tab(self, contact: str | None) -> None:
        """In a new context, which shares no cache, host cache, cookie or connection with any other."""
        self._context = self._to_browser("Target.createBrowserContext", proxyServer="direct://")[
            "browserContextId"
        ]
        within = {"browserContextId": self._context}
        self._to_browser("Browser.setDownloadBehavior", behavior="deny", eventsEnabled=True, **within)
        tab = self._to_browser("Target.createTarget", url="about:blank", **within)["targetId"]
        self._selenium.switch_to.window(tab)
        if contact:
            agent = self._to_browser("Browser.getVersion")["userAgent"]
            self._to_tab("Emulation.setUserAgentOverride", userAgent=f"{agent} doqscan (+{contact})")
        self._failed_requests()
        self._download = None

    def close_tab(self) -> None:
        self._to_browser("Target.disposeBrowserContext", browserContextId=self._context)
        self._selenium.switch_to.window(self._home)

    def navigate(self, url: str) -> Timing:
        """Raises LoadFailed. It has no deadline of its own: ending the browser ends it."""
        try:
            return self._navigate(url)
        except UnexpectedAlertPresentException:
            raise LoadFailed(Cause.DIALOG, "the page opened a dialog") from None
        except GONE as error:
            raise LoadFailed(Cause.CRASHED, first_line(error)) from None

    def close(self) -> None:
        self._devtools.shutdown()  # type: ignore[no-untyped-call]
        self._selenium.command_executor.close()  # type: ignore[union-attr]

    def _navigate(self, url: str) -> Timing:
        began = time.time()
        started = self._to_tab("Page.navigate", url=url)
        if started.get("isDownload"):
            raise LoadFailed(Cause.DOWNLOAD, f"{url} is a download")
        if error := started.get("errorText"):
            raise _net_failure(error)
        times = None
        while not times:
            frame, times = self._read_times()
            self._to_browser("Browser.getVersion")  # collects the events that came before it
            if self._download:
                raise LoadFailed(Cause.DOWNLOAD, f"the page started to download {self._download}")
        if "unreachableUrl" in frame:
            raise _net_failure(times["error"], frame["unreachableUrl"])
        if times["status"] >= 400:
            raise LoadFailed(Cause.HTTP_ERROR, f"status {times['status']}")
        failed = self._failed_requests()
        for where, why in failed:
            if (failure := _net_failure(why, where)).cause is Cause.CERTIFICATE_ERROR:
                raise failure
        # After a redirect by script the times count from the last document, and the way there took time too.
        start = times["origin"] / 1000 if frame["loaderId"] == started["loaderId"] else began
        detour = times["origin"] - 1000 * start
        fcp = None if times["fcp"] is None else round(detour + times["fcp"], 1)
        return Timing(start, fcp, round(detour + times["plt"], 1), times["url"], len(failed))

    def _read_times(self) -> tuple[dict[str, Any], dict[str, Any] | None]:
        frame = self._to_tab("Page.getFrameTree")["frameTree"]["frame"]  # raises if the tab is gone
        try:
            world = self._to_tab("Page.createIsolatedWorld", frameId=frame["id"], worldName="doqscan")
            result = self._to_tab(
                "Runtime.evaluate",
                expression=_READ_TIMES,
                contextId=world["executionContextId"],
                awaitPromise=True,
                returnByValue=True,
            )
        except UnexpectedAlertPresentException:
            raise
        except WebDriverException:  # another document has taken this one's place
            return frame, None
        same = self._to_tab("Page.getFrameTree")["frameTree"]["frame"]["loaderId"] == frame["loaderId"]
        return frame, result["result"].get("value") if same else None

    def _failed_requests(self) -> list[tuple[str, str]]:
        """The URL and the reason of each that failed since the last call."""
        entries = self._selenium.execute("getLog", {"type": "browser"})["value"]
        found = (
            _FAILED_REQUEST.match(each["message"]) for each in entries if each.get("source") == "network"
        )
        return [(each[1], each[2]) for each in found if each]

    def _to_tab(self, command: str, **parameters: Any) -> Any:
        result = self._selenium.execute("executeCdpCommand", {"cmd": command, "params": parameters})["value"]
        if result is None:  # that is how the driver ends a command during which a dialog opens
            raise UnexpectedAlertPresentException
        return result

    def _to_browser(self, command: str, **parameters: Any) -> Any:
        self._devtools.send(json.dumps({"id": 1, "method": command, "params": parameters}))
        while "id" not in (message := json.loads(self._devtools.recv() or '{"id": 1, "error": "closed"}')):
            if message["method"] == "Browser.downloadWillBegin":
                self._download = message["params"]["url"]
        if "error" in message:
            raise WebDriverException(f"{command}: {message['error']}")
        return message["result"]


def _connection(address: str) -> ChromiumRemoteConnection:
    config = ClientConfig(
        address,
        proxy=Proxy({"proxyType": ProxyType.DIRECT}),  # whatever http_proxy says
        timeout=2 * MAX_DEADLINE,
        init_args_for_pool_manager={"init_args_for_pool_manager": {"retries": False}},
    )
    return ChromiumRemoteConnection(address, "goog", "chrome", client_config=config)


def _net_failure(text: str, url: str | None = None) -> LoadFailed:
    code = found[0] if (found := _NET_ERROR.search(text)) else text
    return LoadFailed(cause_of(code), f"{code} at {url}" if url else code)


def first_line(error: Exception) -> str:
    text = error.msg if isinstance(error, WebDriverException) else "the browser or its driver has ended"
    return " ".join((text or "").partition("\n  (Session info")[0].split())
