"""`doqscan check`: whether a DoQ server follows RFC 9250, and what to fix."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from doqscan.cli import findings
from doqscan.cli.base import Command, location, progress, run_async, typed
from doqscan.cli.endpoints import EndpointInput, endpoint_options, resolver_option
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.options import WORDS, Output, gate_options, output_options
from doqscan.cli.verify_flags import verify_options
from doqscan.exclusions.accounts import warn_of_exclusions
from doqscan.exclusions.settings import GateSettings
from doqscan.location import redact
from scanner.quic import STANDARD_PORT
from verifier.conformance.findings import MAX_OWN_ADDRESSES, CheckSettings, Examination
from verifier.record import Endpoint, Failure
from verifier.settings import VerifySettings

log = logging.getLogger(__name__)

# Of `verify`'s flags. The others are taken, so that its command line works here, but they change nothing.
_USED = ("query", "timeout", "concurrency", "connect_rate", "prefix_rate", "sni", "ca_file")
_UNUSED = [name for name in vars(VerifySettings()) if name not in _USED]


class _Plugin(Command):
    """With --format nagios, whatever keeps it from checking is one line and the status 3."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for option in self.params:
            if isinstance(option, click.Option) and option.name in _UNUSED:
                option.hidden = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["doqscan.nagios"] = "--format nagios" in " ".join(args).lower().replace("=", " ")
        with self._as_unknown(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with self._as_unknown(ctx):
            return super().invoke(ctx)

    @contextmanager
    def _as_unknown(self, ctx: click.Context) -> Iterator[None]:
        try:
            yield
        except (click.ClickException, DoqscanError, OSError) as error:
            if not ctx.meta["doqscan.nagios"] and ctx.params.get("format") != "nagios":
                raise
            message = error.format_message() if isinstance(error, click.ClickException) else str(error)
            click.echo(findings.plugin_line(3, redact(message)))
            ctx.exit(3)


def _settings(skip: Sequence[Sequence[str]], **rest: Any) -> CheckSettings:
    return CheckSettings(skip={name.lower().replace("-", "_") for names in skip for name in names}, **rest)


_flag = flags_of(CheckSettings)


@click.command(
    "check",
    cls=_Plugin,
    example="""
    doqscan check quic://dns.example.net
    doqscan check 192.0.2.53#dns.example.net --gentle --format nagios
    """,
)
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@endpoint_options("Servers from a list.", "The DoQ ports of a target that has none.", [STANDARD_PORT])
@resolver_option
@click.option("--strict", is_flag=True, help="Fail on warnings too.")
@bundle(
    "settings",
    _settings,
    _flag("--skip", "CHECK", "Leave this check out. Repeatable.", multiple=True, type=WORDS),
    _flag(
        "--gentle", None, f"Send no malformed message. Needed for more than {MAX_OWN_ADDRESSES} addresses."
    ),
    _flag("--warn-days", "N", "Warn of a certificate with no more days left than this."),
    _flag("--large-query", "NAME/TYPE", "A question whose answer has more than 512 bytes."),
)
@verify_options
@gate_options
@output_options("nagios", "prometheus")
def cli(
    targets: Sequence[str],
    files: Sequence[str],
    ports: Sequence[int],
    resolver: Endpoint | None,
    strict: bool,
    settings: CheckSettings,
    verify_settings: VerifySettings,
    gate_settings: GateSettings,
    output: Output,
) -> int:
    """Test a DoQ server of your own against RFC 9250, and say what to fix.

    A TARGET is as for `verify`: quic://NAME for every address of a name, ADDRESS#NAME, or an address. Four
    checks send malformed messages, unless --gentle is given. The exit status is 1 if a check fails.
    """
    if not targets and not files:
        raise InputError("no target; give quic://NAME, ADDRESS#NAME, an address, or -i FILE")
    for name in filter(typed, _UNUSED):
        log.warning("--%s changes nothing in `check`", name.replace("_", "-"))
    endpoints = EndpointInput(targets, files, ports, resolver)
    with gate_settings.build(location()) as gate:
        found = run_async(_examine(endpoints, verify_settings, settings, gate))
        if excluded := {each.record.ip for each in found if each.record.failure is Failure.EXCLUDED}:
            warn_of_exclusions(gate, excluded, of_all=excluded == {each.record.ip for each in found})
    _show(found, output, strict, settings)
    state = findings.state(found, strict)
    return state if output.format == "nagios" else int(state > 1)


async def _examine(
    endpoints: EndpointInput, dialing: VerifySettings, settings: CheckSettings, gate: Gate
) -> list[Examination]:
    from verifier.conformance.examine import Roster, examine  # aioquic, which `--help` should not wait for

    roster = Roster(settings, gate)
    await endpoints.check(gate, contact=False)
    async for target in endpoints.targets():
        roster.add(target)
    if endpoints.unresolved:  # to go on would pass a server that nobody can find
        raise InputError(f"{endpoints.unresolved[0]} has no address")
    if not roster.targets:
        raise InputError("the input has no address to check")
    with progress(len(roster.targets), unit="endpoint", desc="checking") as bar:
        return await examine(roster.targets, dialing, settings, gate, lambda _: bar.update())


def _show(found: Sequence[Examination], output: Output, strict: bool, settings: CheckSettings) -> None:
    if output.format not in ("table", "nagios", "prometheus"):
        for each in found:
            log.info("%s", findings.verdict(each))
        output.write(findings.COLUMNS, findings.rows(found))
        return
    with output.open() as stream:
        if output.format == "table":
            click.echo("\n".join(map(findings.as_text, found)), stream, nl=False)
        elif output.format == "nagios":
            stream.write(findings.as_nagios(found, strict, settings.warn_days))
        else:
            stream.write(findings.as_prometheus(found, strict))
