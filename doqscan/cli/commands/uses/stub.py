"""The `stub` command."""

from __future__ import annotations

import asyncio
import gc
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from doqscan.background import notify_ready
from doqscan.cli.base import command, location, run_async
from doqscan.cli.config import FlagOnly
from doqscan.cli.endpoints import resolver_option
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.messages import counted, warn_of_refusals
from doqscan.cli.options import FILE, Output, gate_options, output_options
from doqscan.exclusions.gate import opened
from doqscan.exclusions.settings import GateSettings
from doqscan.formats.rankings import read_ranking
from doqscan.inventory.database import open_inventory
from doqscan.inventory.reading.liars import warn_of_liars
from doqscan.inventory.reading.targets import load_target_set
from doqscan.lookup import Lookup
from doqscan.stub.settings import COMMON, DRAWN_FROM, StubSettings, parse_listener
from doqscan.stub.upstreams import Upstream, located, parse_upstream, read_upstreams, saved_upstreams
from verifier.record import Endpoint

if TYPE_CHECKING:
    from doqscan.stub.resolver import Resolver

log = logging.getLogger(__name__)


def _settings(
    listen: Sequence[str],
    allow_clients: Sequence[str],
    popular: str | None,
    direct: str | None,
    metrics: str | None,
    **rest: Any,
) -> StubSettings:
    return StubSettings(
        listen=[parse_listener(text) for text in listen],
        allow_clients=AddressSet.of(*" ".join(allow_clients).replace(",", " ").split()),
        popular=_names(popular, COMMON),
        direct=_names(direct),
        metrics=parse_listener(metrics, default_port=None) if metrics else None,
        **rest,
    )


def _names(path: str | None, top: int | None = None) -> list[str]:
    names = read_ranking(path, top) if path else []
    if path and not names:
        raise InputError(f"{path}: there is no name in it")
    return names


_serving = flags_of(StubSettings, "Serving")
_asking = flags_of(StubSettings, "Asking upstreams")
_stub_options = bundle(
    "settings",
    _settings,
    _serving(
        "--listen", "ADDRESS:PORT", "Where to take queries, over UDP and TCP. Repeatable.", multiple=True
    ),
    _serving(
        "--allow-clients",
        "RANGE",
        "Who may ask. Needed to listen on an address that is not loopback. Repeatable.",
        multiple=True,
    ),
    _serving("--no-cache cache", None, "Forward every query."),
    _serving("--metrics", "[ADDRESS:]PORT", "Serve Prometheus metrics."),
    _serving("--log-queries", None, "Log the name of each query."),
    _asking("--race", "N", "How many upstreams get the first query for a site.", type=click.IntRange(1)),
    _asking(
        "--insert",
        "N",
        f"Ask for N of the top {DRAWN_FROM} names beside each site that is not in the top {COMMON}.",
        type=click.IntRange(0, DRAWN_FROM),
    ),
    _asking("--popular", None, "The ranking for --insert: a Tranco list, or one name a line.", type=FILE),
    _asking(
        "--direct", None, "CDN zones, one a line, whose own servers are asked, without encryption.", type=FILE
    ),
    _asking("--ca-file", None, "The roots to trust, in PEM, in place of Mozilla's.", type=FILE),
    _asking("--insecure", None, "Check no certificate."),
    _asking("--no-0rtt zero_rtt", None, "Resume DoQ and DoH3 sessions without early data."),
)


@command(
    "stub",
    example="""
    doqscan stub --listen 127.0.0.1:5300 --upstream quic://192.0.2.1:853 --upstream tls://192.0.2.2
    doqscan stub -i upstreams.txt --insert 2 --popular top-1m.csv
    """,
)
@click.option(
    "--upstream",
    metavar="URL",
    multiple=True,
    help="udp://, tcp://, tls://, https://, h3://, quic:// or a stamp. Repeatable.",
)
@click.option("-i", "--input", "files", cls=FlagOnly, type=FILE, multiple=True, help="Upstreams, one a line.")
@click.option("--targets", "saved", cls=FlagOnly, metavar="NAME", help="A set that `targets --save` stored.")
@resolver_option
@_stub_options
@click.option("--dry-run", is_flag=True, help="Print the upstreams, and neither listen nor send.")
@gate_options
@output_options()
def cli(
    upstream: Sequence[str],
    files: Sequence[str],
    saved: str | None,
    resolver: Endpoint | None,
    settings: StubSettings,
    dry_run: bool,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    """Resolve through many upstreams, so that none sees all of your queries.

    The first query for a site races several upstreams, and later ones go to the winner alone. It runs until
    it is stopped, and then prints how each upstream has done.
    """
    if not (upstream or files or saved):
        raise InputError("there is no default upstream; give --upstream URL, -i FILE or --targets NAME")
    named = [
        *map(parse_upstream, upstream),
        *(each for path in files for each in read_upstreams(path, gate_settings.column)),
    ]
    if resolver and settings.listens_at(resolver):
        raise InputError(f"--resolver {resolver} is the stub itself, which cannot look up its own upstreams")
    gate = gate_settings.build(location())

    async def run() -> None:
        upstreams = {each.label: each for each in [*named, *await _saved(saved)]}
        if not upstreams:
            raise InputError("the input has no upstream")
        async with opened(gate):
            if dry_run:
                warn_of_refusals([gate.require_source_ips])
                _show_plan(list(upstreams.values()), gate, output)
            else:
                gate.require_source_ips()
                # Before anything listens, so that no look-up can come to the stub itself.
                found = await located(list(upstreams.values()), gate, Lookup(gate, resolver))
                await _serve(settings, found, gate, output)

    run_async(run())


async def _saved(name: str | None) -> list[Upstream]:
    if name is None:
        return []
    async with open_inventory(location(), create=False) as inventory:
        upstreams = list(saved_upstreams(await load_target_set(inventory, name)))
        await warn_of_liars(inventory, (each.endpoint.ip for each in upstreams))
    log.warning(
        "a resolver that a scan found is a stranger's: it can record the sites that it is asked for, "
        "and give false answers"
    )
    return upstreams


def _show_plan(upstreams: Sequence[Upstream], gate: Gate, output: Output) -> None:
    with output.table(["upstream", "protocol", "ip", "port", "name", "excluded"]) as table:
        for each in upstreams:
            excluded = None if each.server.ip is None else not gate.allows(each.server.ip)
            table.write(
                vars(each.server) | {"upstream": each.label, "protocol": each.protocol, "excluded": excluded}
            )


async def _serve(settings: StubSettings, upstreams: Sequence[Upstream], gate: Gate, output: Output) -> None:
    # These load aioquic, which `--help` should not wait for.
    from doqscan.stub.metrics import COLUMNS, rows
    from doqscan.stub.service import serving

    if not upstreams:
        raise DoqscanError("no upstream has an address; give --resolver ADDRESS, or write ADDRESS#NAME")
    if settings.insecure:
        log.warning("with --insecure, anyone on the path can pose as an upstream")
    async with serving(settings, upstreams, gate, location().home / "stub" / "pins") as resolver:
        with output.table(COLUMNS) as table:
            gc.freeze()  # a full collection over every imported module would stall an answer
            where = ", ".join(map(str, settings.listen))
            log.info("listening on %s, with %s", where, counted(len(upstreams), "upstream"))
            notify_ready()
            try:
                await asyncio.Event().wait()
            finally:
                _remark(resolver)
                for row in rows(resolver.upstreams.policy):
                    table.write(row)


def _remark(resolver: Resolver) -> None:
    outcomes = resolver.outcomes
    parts = [
        counted(outcomes.total(), "query", "queries"),
        *(f"{n:,} {how}" for how, n in outcomes.items() if n),
    ]
    inserted = f"; {resolver.inserted:,} inserted" if resolver.inserted else ""
    log.info("%s%s", ", ".join(parts), inserted, extra={"fields": dict(outcomes, inserted=resolver.inserted)})
