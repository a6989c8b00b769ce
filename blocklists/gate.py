"""The one check that every packet and connection passes."""

import logging
import math
import os
import threading
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from typing import Any, Self

from blocklists.addresses import Address, Interval
from blocklists.errors import DoqscanError, NeedsContact
from blocklists.origin import is_example, parse_sources, require_own
from blocklists.reserved import RESERVED
from blocklists.sets import AddressSet
from blocklists.sources import Allowlists, ListFile, Source, changed, union
from blocklists.text import FileName

log = logging.getLogger(__name__)

MAX_WITHOUT_CONTACT = 256  # public addresses
RENEW_EVERY = 0.5
# We promise 5 s from an opt-out to the last packet. This leaves senders a second to notice.
MAX_AGE = 4.0
# A file that is being rewritten is empty for a moment, so an exclusion is lifted only after this long.
SETTLE = 2.0
_LOOK_EVERY = 0.1

# The parser turns these into IPv4. Inside a wider IPv6 range they would reach IPv4 hosts unchecked.
_IPV4_MAPPED = AddressSet.from_intervals([Interval(6, 0xFFFF << 32, (1 << 48) - 1)])


def _now() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)  # unlike monotonic(), it runs on during a suspend


class Gate:
    """Closed until entered with `with`, and whenever its exclusions cannot be kept fresh.

    Entering reads every source and raises if one fails. A pickled gate arrives closed, so each process
    watches the sources for itself.
    """

    def __init__(
        self,
        allow_reserved: bool = False,
        blocklists: Iterable[FileName] = (),
        allowlists: Iterable[FileName] = (),
        sources: Iterable[Source] = (),
        contact: str | None = None,
        names: Mapping[str, str] | None = None,  # what messages call a blocklist, if not by its path
        column: str | None = None,  # of the allowlists that are tables; it never narrows a blocklist
        source_ip: str | Iterable[str] = (),
    ) -> None:
        self.allow_reserved = allow_reserved
        self.blocklists = tuple(os.fspath(path) for path in blocklists)
        self.allowlists = tuple(os.fspath(path) for path in allowlists)
        self.sources = tuple(sources)
        self.contact = contact
        self.source_ips = parse_sources(source_ip)  # if there is any, nothing leaves from another address
        self._files: list[Source] = [ListFile(path, name=(names or {}).get(path)) for path in self.blocklists]
        if self.allowlists:
            self._files.append(Allowlists(self.allowlists, column))
        self._reset()

    def _reset(self) -> None:
        self.ever_excluded = AddressSet()
        self._copy = (AddressSet(), -math.inf)  # the exclusions and their expiry, swapped as one
        self._failure: str | None = None
        self._parts: list[AddressSet] = []
        self._latest = AddressSet()
        self._settled_at = 0.0
        self._users = 0
        self._watcher: tuple[threading.Thread, threading.Event] | None = None

    def current(self) -> AddressSet | None:
        """All that is excluded, or None if nothing at all may be sent. Ask right before sending."""
        excluded, expiry = self._copy
        return excluded if _now() < expiry else None

    @property
    def seconds_left(self) -> float:
        """For which `current` holds without a renewal."""
        return self._copy[1] - _now()

    async def wait(self) -> AddressSet:
        """`current`, as soon as sending is no longer paused."""
        import asyncio  # the scanner's processes have no use for it

        while (excluded := self.current()) is None:
            await asyncio.sleep(_LOOK_EVERY)
        return excluded

    def allows(self, address: Address) -> bool:
        excluded = self.current()
        return excluded is not None and address not in excluded

    def parts(self) -> list[tuple[Source | None, AddressSet]]:
        """What each source excluded when it was last read. None stands for the reserved ranges."""
        return list(zip((None, *self._files, *self.sources), self._parts, strict=False))

    @property
    def trouble(self) -> str | None:
        """Why `current` gives None."""
        if self.current() is not None:
            return None
        if not self._users:
            return "the gate is not open"
        return self._failure or "the exclusions could not be renewed in time"

    def require_source_ips(self) -> None:
        """Call it before connections are made. A scan's probes alone can leave from other addresses too."""
        for source in self.source_ips.values():
            require_own(source)

    def require_contact(self, public_addresses: int) -> None:
        if public_addresses and self.contact and is_example(self.contact):
            raise NeedsContact(
                f"--contact {self.contact} is under an example domain, where nobody can find you; "
                "to send to public addresses, give a page of your own that says how to opt out"
            )
        if public_addresses > MAX_WITHOUT_CONTACT and not self.contact:
            raise NeedsContact(
                f"sending to more than {MAX_WITHOUT_CONTACT} public addresses needs --contact URL: "
                "a page that says who is scanning and how to opt out"
            )

    def __enter__(self) -> Self:
        if not self._users:
            self._reset()
            opened: Future[None] = Future()
            leave = threading.Event()
            thread = threading.Thread(target=self._watch, args=(opened, leave), name="gate", daemon=True)
            thread.start()
            try:
                opened.result()
            except BaseException:
                leave.set()
                raise
            self._watcher = thread, leave
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users and self._watcher:
            thread, leave = self._watcher
            leave.set()
            thread.join(15)  # long enough for a source to stop the server that it started
            self._copy = (self._copy[0], -math.inf)

    def __getstate__(self) -> dict[str, Any]:
        kept = ("allow_reserved", "blocklists", "allowlists", "sources", "contact", "source_ips", "_files")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset()

    def _watch(self, opened: Future[None], leave: threading.Event) -> None:
        try:
            self._renew()
            if self._copy[1] - _now() < MAX_AGE / 2:  # a long first reading is stale when it ends
                self._renew()
        except BaseException as error:
            self._close_sources()
            opened.set_exception(error)
            return
        opened.set_result(None)
        while not leave.wait(RENEW_EVERY):
            self._renew_or_pause()
        self._close_sources()

    def _close_sources(self) -> None:
        for source in self.sources:
            source.close()

    def _renew_or_pause(self) -> None:
        try:
            self._renew()
        except Exception as error:
            self._copy = (self._copy[0], -math.inf)
            self._settled_at = math.inf
            failure = str(error) if isinstance(error, DoqscanError) else repr(error)
            if failure != self._failure:
                log.warning("sending is paused: %s", failure)
            self._failure = failure
        else:
            if self._failure:
                log.info("the exclusions can be read again; sending continues")
            self._failure = None

    def _renew(self) -> None:
        started = _now()
        parts = [_IPV4_MAPPED if self.allow_reserved else RESERVED]
        parts += [source.load() for source in (*self._files, *self.sources)]
        excluded = self._copy[0]
        if changed(self._parts, parts) or self._settled_at == math.inf:
            self._parts, self._latest = parts, union(parts)
            self._settled_at = _now() + SETTLE
            self.ever_excluded |= self._latest
            excluded = self._latest | excluded
        elif excluded is not self._latest and started >= self._settled_at:
            if excluded == self._latest:
                self._latest = excluded
            excluded = self._latest
        self._copy = (excluded, started + MAX_AGE)
