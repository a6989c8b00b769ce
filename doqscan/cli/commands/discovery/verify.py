"""`doqscan verify`: what some endpoints serve, with no inventory."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import aclosing, nullcontext
from datetime import UTC, datetime
from ipaddress import IPv4Address
from typing import Any

import click
from tqdm import tqdm

from blocklists.errors import InputError
from blocklists.gate import Gate
from doqscan.cli.base import command, location, progress, run_async
from doqscan.cli.card import render_card
from doqscan.cli.endpoints import EndpointInput, endpoint_options
from doqscan.cli.messages import counted
from doqscan.cli.options import Output, gate_options, output_options
from doqscan.cli.verify_flags import verify_options
from doqscan.exclusions.settings import GateSettings
from verifier.record import OTHER_PROTOCOLS, Failure, Record, Status
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

_TABLE = ("ip", "port", "status", "failure", "stage", "quic_version", "alpn", *OTHER_PROTOCOLS, "dox")
_CERTIFICATE = ("sha256", "names", "issuer", "not_after", "key_type", "trusted")


@command(
    "verify",
    example="""
    doqscan verify 127.0.1.1 --allow-reserved
    doqscan scan 127.53.0.0/16 --allow-reserved | doqscan verify -i - --allow-reserved --format jsonl
    """,
)
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@endpoint_options("Endpoints from a list or a scan's output.", "The DoQ ports of a target that has none.")
@verify_options
@gate_options
@output_options("card")
def cli(
    targets: Sequence[str],
    files: Sequence[str],
    ports: Sequence[int],
    verify_settings: VerifySettings,
    gate_settings: GateSettings,
    output: Output,
) -> None:
    """Find out what DNS transports some endpoints serve.

    A TARGET is an address, ip:port, [v6]:port, a block or a range. One address on a terminal gets a card;
    --format jsonl gives the whole record.
    """
    if not targets and not files:
        raise InputError("no target; give an address, ip:port, or -i FILE")
    endpoints = EndpointInput(targets, files, ports)
    tally: Counter[Status | Failure | None] = Counter()
    with gate_settings.build(location()) as gate:
        endpoints.check(gate)
        chosen = click.get_current_context().params["format"]
        as_card = output.format == "card" or (
            endpoints.one_address and not chosen and output.format == "table"
        )
        try:
            fault = (_cards if as_card else _rows)(
                output, lambda emit: run_async(_verify(endpoints, verify_settings, gate, emit, tally))
            )
        finally:
            _summarize(tally)
    if fault:
        raise fault


Run = Callable[[Callable[[Record], None]], InputError | None]


async def _verify(
    endpoints: EndpointInput,
    settings: VerifySettings,
    gate: Gate,
    emit: Callable[[Record], None],
    tally: Counter[Status | Failure | None],
) -> InputError | None:
    """Returns a fault in streamed input, so that the records before it are kept."""
    from verifier.verify import verify  # aioquic, which `--help` should not wait for

    with progress(endpoints.count, unit="endpoint", desc="verifying") as bar:
        try:
            async with aclosing(verify(endpoints.stream(), settings, gate)) as records:
                async for record in records:
                    emit(record)
                    tally[record.status if record.conclusive else record.failure] += 1
                    bar.update()
        except InputError as error:
            if not tally:
                raise
            return error
    return None


def _rows(output: Output, run: Run) -> InputError | None:
    whole = output.format in ("json", "jsonl")
    blank = Record(ip=IPv4Address(0), port=0, time=datetime.now(UTC))
    shape = Record.to_json if whole else _flat
    with output.table((*_TABLE, "quic_library") if output.format == "table" else list(shape(blank))) as table:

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
    del row["ddr"]
    row |= {key: row.pop(key) for key in ("quic_library", "quic_fingerprint")}  # after the older columns
    return dict.fromkeys(_TABLE) | row


def _summarize(tally: Counter[Status | Failure | None]) -> None:
    if not tally:
        return
    verified = sum(tally[status] for status in Status if status is not Status.FAILED)
    answered = tally[Status.ANSWERED] + tally[Status.RESOLVES]
    total = counted(tally.total(), "endpoint")
    if tally[None]:
        log.info("%s; DoQ was not probed", total)
    else:
        log.info(f"{total}: {verified:,} verified, {answered:,} answered, {tally[Status.RESOLVES]:,} resolve")
    if excluded := tally[Failure.EXCLUDED]:
        log.warning(
            f"{excluded:,} excluded by an opt-out, a list or the reserved ranges (see --allow-reserved)"
        )
    if local := tally[Failure.LOCAL_ERROR]:
        log.warning(f"{local:,} could not be tried from this machine; `detail` says why")
