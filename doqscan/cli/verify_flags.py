"""The verifier's flags, for the commands that include it."""

from typing import Any

import click

from doqscan.cli.options import FILE, bundle
from verifier.record import PROTOCOLS
from verifier.settings import VerifySettings

_DEFAULTS = VerifySettings()


def _settings(
    query: str,
    timeout: float,
    concurrency: int,
    connect_rate: float,
    workers: int,
    protocols: str,
    basic: bool,
    sni: str | None,
    ca_file: str | None,
    do53_port: int,
    dot_port: int,
    doh_port: int,
    doh_path: str,
) -> VerifySettings:
    settings = VerifySettings(**{**locals(), "protocols": tuple(protocols.replace(",", " ").split())})
    if ca_file is not None:
        from verifier.certificates.chain import Authorities

        Authorities(ca_file)  # a bad file must stop a scan before it starts
    return settings


def _option(flag: str, help: str, **more: Any) -> Any:
    default = getattr(_DEFAULTS, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, help=help, **{"default": default, "show_default": True} | more)


verify_options = bundle(
    "verify_settings",
    _settings,
    _option("--query", "The name whose A record is asked for.", metavar="NAME"),
    _option("--timeout", "For one attempt. An endpoint gets at most ten times that.", metavar="SECONDS"),
    _option("--concurrency", "Endpoints that are verified at a time.", metavar="N"),
    _option("--connect-rate", "New connections a second; 0 for no limit.", metavar="N", type=float),
    _option("--workers", "Processes that verify.", metavar="N"),
    _option("--protocols", "The protocols to probe.", metavar="LIST", default=",".join(PROTOCOLS)),
    _option("--basic", "Make no further connection once a protocol has answered.", is_flag=True),
    _option(
        "--sni", "The server name to send. By default none, then those that the host gives.", metavar="NAME"
    ),
    _option("--ca-file", "The roots to trust, in PEM, in place of Mozilla's.", type=FILE),
    _option("--do53-port", "The port of Do53, over UDP and TCP.", metavar="PORT"),
    _option("--dot-port", "The port of DoT.", metavar="PORT"),
    _option("--doh-port", "The port of DoH and DoH3.", metavar="PORT"),
    _option("--doh-path", "The path of DoH and DoH3.", metavar="PATH"),
)
