"""Puts the stub together, and keeps its pins stored and its upstreams behind the gate while it runs."""

import asyncio
import logging
import resource
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.background import beside
from doqscan.forwarding.forwarder import Forwarder
from doqscan.stub.cache import Cache
from doqscan.stub.decoys import Decoys
from doqscan.stub.direct import Direct
from doqscan.stub.listeners import listening
from doqscan.stub.metrics import serving_metrics
from doqscan.stub.names import ROOT, site_of
from doqscan.stub.pins import Pins, load_pins, save_pins
from doqscan.stub.policy import Policy
from doqscan.stub.race import Upstreams
from doqscan.stub.resolver import Resolver
from doqscan.stub.settings import StubSettings
from doqscan.stub.upstreams import Upstream
from verifier.certificates.chain import Authorities
from verifier.clients import Session
from verifier.contact import ContactRule

log = logging.getLogger(__name__)

_GATE_EVERY = 0.25
_SAVE_EVERY = 2.0
_EXCLUDED = "excluded by an opt-out, a list or the reserved ranges"


@asynccontextmanager
async def serving(
    settings: StubSettings, upstreams: Sequence[Upstream], gate: Gate, pins_file: Path
) -> AsyncIterator[Resolver]:
    """Answers queries until the block ends. The upstreams have their addresses, and the gate is open."""
    _check(settings, upstreams, gate)
    authorities = None if settings.insecure else Authorities(settings.ca_file)
    forwarders = {
        upstream.label: Forwarder(
            upstream.protocol,
            upstream.endpoint,
            gate,
            Session(server_name=upstream.server.name, path=upstream.path, framing=upstream.framing),
            zero_rtt=settings.zero_rtt,
            authorities=authorities,
            private=True,
        )
        for upstream in upstreams
    }
    pins = load_pins(pins_file)
    pool = Upstreams(Policy(list(forwarders), pins, settings.race), forwarders)
    resolver = Resolver(
        pool,
        Cache() if settings.cache else None,
        Decoys(settings.popular, settings.insert) if settings.insert else None,
        Direct(settings.direct, pool, gate) if settings.direct else None,
        settings.log_queries,
    )
    site_of(ROOT)  # reads the Public Suffix List now, and not during the first query
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]  # each plain query has a socket of its own
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    _mark_excluded(pool, gate)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(pool.close)
        await stack.enter_async_context(_saving(pins, pins_file))
        await stack.enter_async_context(beside(_follow_gate(pool, gate)))
        if settings.metrics:
            stack.enter_context(serving_metrics(resolver, settings.metrics))
        for at in dict.fromkeys(settings.listen):
            await stack.enter_async_context(listening(at, settings.clients_of(at), resolver.handle))
        yield resolver


def _check(settings: StubSettings, upstreams: Sequence[Upstream], gate: Gate) -> None:
    contact = ContactRule(gate)
    for upstream in upstreams:
        contact.count(upstream.endpoint.ip)
        if upstream.protocol.startswith("do53") and settings.listens_at(upstream.endpoint):
            raise InputError(f"the upstream {upstream.label} is the stub itself")
    if not any(gate.allows(upstream.endpoint.ip) for upstream in upstreams):
        raise InputError(gate.trouble or f"every upstream is {_EXCLUDED} (see --allow-reserved)")


def _mark_excluded(pool: Upstreams, gate: Gate) -> None:
    """Each link asks the gate before it sends. This only keeps queries from waiting for such an upstream."""
    if (excluded := gate.current()) is None:
        return
    for upstream in pool.policy.upstreams:
        is_excluded = pool.forwarders[upstream.label].endpoint.ip in excluded
        if is_excluded and not upstream.excluded:
            log.warning("%s is %s", upstream.label, _EXCLUDED)
        elif upstream.excluded and not is_excluded:
            log.info("%s is no longer excluded", upstream.label)
        upstream.excluded = is_excluded


async def _follow_gate(pool: Upstreams, gate: Gate) -> None:
    seen = None
    while True:
        await asyncio.sleep(_GATE_EVERY)
        if (current := gate.current()) is not seen:
            seen = current
            _mark_excluded(pool, gate)


@asynccontextmanager
async def _saving(pins: Pins, path: Path) -> AsyncIterator[None]:
    """A full disk must not stop the stub from answering."""
    ending = asyncio.Event()

    async def keep_saving() -> None:
        warned = last = False
        while not last:
            await asyncio.wait([waiter], timeout=_SAVE_EVERY)
            last = ending.is_set()
            if pins.changed:
                pins.changed = False
                try:
                    await asyncio.to_thread(save_pins, path, pins.to_bytes())
                    warned = False
                except (DoqscanError, OSError) as error:
                    if not warned:
                        log.warning("the pins cannot be stored: %s", error)
                    pins.changed = warned = True

    waiter, saver = asyncio.create_task(ending.wait()), asyncio.create_task(keep_saving())
    try:
        yield
    finally:
        ending.set()  # cancelled, it might leave a thread that overwrites the last save
        await saver
