"""The browser that loads pages: started when it is needed, and ended when a load goes wrong."""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import dns.name

from blocklists.errors import DoqscanError
from doqscan.background import beside
from doqscan.campaigns.pages.driver import GONE, Driver, Timing, first_line
from doqscan.campaigns.pages.keeper import Keeper
from doqscan.campaigns.pages.listener import Listener, listening
from doqscan.campaigns.pages.load import Cause, LoadFailed
from doqscan.campaigns.pages.lookups import Lookups, answer_locally
from doqscan.campaigns.pages.programs import Programs
from doqscan.forwarding.wire import Malformed, read_request

START_SECONDS = 60.0
TAB_SECONDS = 15.0
_CLOSE_SECONDS = 0.7
SETTLE = 0.15  # a new tab's processes are still starting, which would count towards the load


class Browser:
    """Nothing that it looks up is forwarded, except during `load`."""

    doh: Listener

    def __init__(self, programs: Programs, contact: str | None) -> None:
        self.version = ""
        self._programs, self._contact = programs, contact
        self._keeper: Keeper | None = None
        self._driver: Driver | None = None
        self._lookups: Lookups | None = None
        self._test_name = f"{secrets.token_hex(8)}.doqscan.invalid"
        self._obeys = False

    async def answer(self, wire: bytes) -> bytes | None:
        try:
            request = read_request(wire)
        except Malformed as malformed:
            return malformed.response
        if self._lookups:
            return await self._lookups.answer(request)
        self._obeys |= request.question.name == dns.name.from_text(self._test_name).to_wire()
        return answer_locally(request)

    async def load(self, url: str, lookups: Lookups, deadline: float) -> Timing:
        """In a cold tab. Raises LoadFailed, and what `lookups.watch` raises."""
        driver = await self._open_tab()
        await asyncio.sleep(SETTLE)
        self._lookups, finished = lookups, False
        try:
            async with asyncio.timeout(deadline), beside(lookups.watch()):
                try:
                    timing = await asyncio.to_thread(driver.navigate, url)
                except LoadFailed as failed:
                    finished = failed.cause not in (Cause.CRASHED, Cause.DIALOG)
                    raise
                finished = True
                return timing
        except TimeoutError:
            raise LoadFailed(Cause.TIMEOUT, f"the page did not load in {deadline:g} s") from None
        finally:
            self._lookups = None
            if not finished:
                self.end()
            await lookups.close()
            await self._close_tab()

    async def start(self) -> Driver:
        if self._driver:
            return self._driver
        self._keeper, browser = Keeper(), self._programs.browser
        try:
            async with asyncio.timeout(START_SECONDS):
                port, folder = await self._keeper.start(self._programs.driver)
                self._driver = await asyncio.to_thread(Driver, port, folder, self._programs, self.doh)
                await self._test(self._driver)
        except TimeoutError:
            raise DoqscanError(f"{browser} did not start in {START_SECONDS:g} s") from None
        except GONE as error:
            raise DoqscanError(f"{browser} did not start: {first_line(error)}") from None
        self.version = self._driver.version
        return self._driver

    def end(self) -> None:
        keeper, driver, self._keeper, self._driver = self._keeper, self._driver, None, None
        if keeper:
            keeper.end()
        if driver:
            driver.close()

    async def _test(self, driver: Driver) -> None:
        """A policy of the system can overrule our settings. Then the gate would see no answer."""
        self._obeys = False
        await asyncio.to_thread(driver.open_tab, None)
        with suppress(LoadFailed):
            await asyncio.to_thread(driver.navigate, f"https://{self._test_name}/")
        await asyncio.to_thread(driver.close_tab)
        if not self._obeys:
            raise DoqscanError(
                f"{self._programs.browser} does not send its look-ups to doqscan; "
                "remove any policy on DNS or proxies from /etc/chromium/policies"
            )

    async def _open_tab(self) -> Driver:
        """A browser that died between two loads is no fault of the next page."""
        for _ in range(2):
            driver = await self.start()
            with suppress(*GONE):
                await asyncio.wait_for(asyncio.to_thread(driver.open_tab, self._contact), TAB_SECONDS)
                return driver
            self.end()
        raise DoqscanError(f"{self._programs.browser} cannot open a tab")

    async def _close_tab(self) -> None:
        try:
            if self._driver:
                # Short, since the page is still running, and nobody watches the gate for it.
                await asyncio.wait_for(asyncio.to_thread(self._driver.close_tab), _CLOSE_SECONDS)
        except GONE:
            self.end()


@asynccontextmanager
async def browsing(programs: Programs, contact: str | None) -> AsyncIterator[Browser]:
    """A browser that has started, and ends with the block."""
    browser = Browser(programs, contact)
    async with listening(browser.answer) as browser.doh:
        try:
            await browser.start()
            yield browser
        finally:
            browser.end()
