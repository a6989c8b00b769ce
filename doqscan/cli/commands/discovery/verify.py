"""`doqscan verify`: what some endpoints serve, with no inventory."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import aclosing, nullcontext
from datetime import UTC, datetime
from functools import partial
from ipaddress import IPv4Address
from typing import Any

import click
from tqdm import tqdm

from blocklists.addresses import Address
from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, progress, run_async
from doqscan.cli.card import render_card
from doqscan.cli.endpoints import EndpointInput, endpoint_options, resolver_option
from doqscan.cli.messages import counted
from doqscan.cli.options import Output, gate_options, output_options
from doqscan.cli.verify_flags import verify_options
from doqscan.exclusions.accounts import warn_of_exclusions
from doqscan.exclusions.settings import GateSettings
from verifier.audit.staleness import Staleness
from verifier.record import OTHER_PROTOCOLS, Endpoint, Failure, Record, Status
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

_TABLE = ("ip", "port", "status", "failure", "stage", "quic_version", "alpn", *OTHER_PROTOCOLS, "dox")
_CERTIFICATE = ("sha256", "names", "issuer", "not_after", "key_type", "trusted")
_AUDIT = ("honest", "dnssec", "filters", "egress")


@command(
    "verify",
    example="""
    doqscan verify 127.0.1.1 --allow-reserved
    doqscan verify 127.0.1.1@853#dns.lab.test --allow-reserved
    doqscan scan 127.53.0.0/16 --allow-reserved | doqscan verify -i - --allow-reserved --format jsonl
    """,
)
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@endpoint_options("Endpoints from a list or a scan's output.", "The DoQ ports of a target that has none.")
@resolver_option
@verify_options
@gate_options
@output_options("card")
def cli(
    targets: Sequence[str],
    files: Sequence[str],
    ports: Sequence[int],
    resolver: Endpoint | None,
    verify_settings: VerifySettings,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    """Find out what DNS transports some endpoints serve.

    A TARGET is an address, ip:port, [v6]:port, a block, a range, a host name, quic://HOST[:PORT] or an sdns://
    stamp. ADDRESS#NAME sends a name without looking it up. One host on a terminal gets a card; --format jsonl
    gives the whole record.
    """
    if not targets and not files:
        raise InputError("no target; give an address, ip:port, a host name, or -i FILE")
    endpoints = EndpointInput(targets, files, ports, resolver)
    tally = _Tally()
    with gate_settings.build(location()) as gate:
        run_async(endpoints.check(gate))
        if notice := verify_settings.audit_notice:
            log.info(notice)
        chosen = click.get_current_context().params["format"]
        as_card = output.format == "card" or (
            endpoints.one_address and not chosen and output.format == "table"
        )
        try:
            fault = (_cards if as_card else partial(_rows, verify_settings.audit))(
                output, lambda emit: run_async(_verify(endpoints, verify_settings, gate, emit, tally))
            )
        finally:
            tally.summarize(gate)
    if fault:
        raise fault


Run = Callable[[Callable[[Record], None]], InputError | None]


async def _verify(
    endpoints: EndpointInput,
    settings: VerifySettings,
    gate: Gate,
    emit: Callable[[Record], None],
    tally: "_Tally",
) -> InputError | None:
    """Returns a fault in streamed input, so that the records before it are kept."""
    from verifier.verify import verify  # aioquic, which `--help` should not wait for

    with progress(endpoints.count, unit="endpoint", desc="verifying") as bar:
        try:
            async with aclosing(verify(endpoints.targets(), settings, gate)) as records:
                async for record in records:
                    emit(record)
                    tally.add(record)
                    if bar.total is not None:  # --follow-ddr finds more
                        bar.total = max(bar.total, tally.outcomes.total())
                    bar.update()
        except InputError as error:
            if not tally.outcomes:
                raise
            return error
    return None


def _rows(audited: bool, output: Output, run: Run) -> InputError | None:
    whole = output.format in ("json", "jsonl")
    blank = Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC))
    shape = Record.to_json if whole else _flat
    brief = (*_TABLE, "quic_library", *(_AUDIT if audited else ()))
    with output.table(brief if output.format == "table" else list(shape(blank))) as table:

        def emit(record: Record) -> None:
            if output.format == "table":  # held back until the end, to size its columns
                table.write(shape(record))
                return
            with tqdm.external_write_mode() if sys.stdout.isatty() else nullcontext():
                table.write(shape(record))
                table.flush()

        return run(emit)


def _cards(output: Output, run: Run) -> InputError | None:
    by_address: dict[object, list[Record]] = {}
    with output.open() as stream:
        try:
            return run(lambda record: by_address.setdefault(record.ip, []).append(record))
        finally:
            click.echo("\n".join(map(render_card, by_address.values())), stream, nl=False)


def _flat(record: Record) -> Mapping[str, Any]:
    """A row with a plain value in each cell. Another protocol is its status."""
    row = record.to_json()
    certificate, protocols = row.pop("certificate") or {}, row.pop("protocols")
    row |= {name: result and result["status"] for name, result in protocols.items()}
    row |= {f"certificate_{key}": certificate.get(key) for key in _CERTIFICATE}
    answer, audit = row.pop("answer") or {}, row.pop("audit") or {}
    newer = {key: row.pop(key) for key in ("cipher_suite", "key_exchange", "post_quantum")}
    del row["ddr"], row["first_packet_lost"], row["first_reply_stateless"]
    row |= {key: row.pop(key) for key in ("quic_library", "quic_fingerprint")}  # after the older columns
    row |= {f"{name}_failure": result and result["failure"] for name, result in protocols.items()}
    row |= newer | {f"answer_{key}": answer.get(key) for key in ("flags", "addresses")}
    row |= {f"certificate_{key}": certificate.get(key) for key in ("problem", "spki_sha256")}
    row |= {key: audit.get(key) for key in _AUDIT}
    return dict.fromkeys(_TABLE) | row | {"valid_for_name": certificate.get("valid_for_name")}


class _Tally:
    def __init__(self) -> None:
        self.outcomes: Counter[Status | Failure | None] = Counter()
        self._excluded: set[Address] = set()
        self._staleness = Staleness()

    def add(self, record: Record) -> None:
        outcome = record.status if record.conclusive else record.failure
        self.outcomes[outcome] += 1
        if outcome is Failure.EXCLUDED:
            self._excluded.add(record.ip)
        if record.audit and record.certificate:  # with no inventory, a key has to stand for an operator
            self._staleness.add(record.certificate.spki_sha256, record.audit.responses)

    def summarize(self, gate: Gate) -> None:
        if not (tally := self.outcomes):
            return
        verified = sum(tally[status] for status in Status if status is not Status.FAILED)
        answered = tally[Status.ANSWERED] + tally[Status.RESOLVES]
        total = counted(tally.total(), "endpoint")
        if tally[None]:
            log.info("%s; DoQ was not probed", total)
        else:
            log.info(
                f"{total}: {verified:,} verified, {answered:,} answered, {tally[Status.RESOLVES]:,} resolve"
            )
        for key, evidence in self._staleness.void().items():
            log.warning(
                f"the audit's control `{key}` is void: {evidence}. The verdicts above still count it; "
                "put another in its place with --controls"
            )
        if self._excluded:
            warn_of_exclusions(gate, self._excluded, of_all=tally[Failure.EXCLUDED] == tally.total())
        if local := tally[Failure.LOCAL_ERROR]:
            log.warning(f"{local:,} could not be tried from this machine; `detail` says why")
