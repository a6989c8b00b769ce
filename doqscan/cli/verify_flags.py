"""The verifier's flags, for the commands that include it."""

import inspect
from typing import Any

import click

from doqscan.cli.options import FILE, Decorator, bundle
from verifier.record import PROTOCOLS
from verifier.settings import SURVEYS, VerifySettings

_DEFAULTS = VerifySettings()


def _settings(protocols: str, **values: Any) -> VerifySettings:
    settings = VerifySettings(protocols=tuple(protocols.replace(",", " ").split()), **values)
    if settings.ca_file is not None:
        from verifier.certificates.chain import Authorities

        Authorities(settings.ca_file)  # a bad file must stop a scan before it starts
    return settings


def _bundle(flags: dict[str, dict[str, Any]]) -> Decorator:
    """Each flag sets the field of its name, and has that field's default."""
    names = [flag.removeprefix("--").replace("-", "_") for flag in flags]
    options = [
        click.option(flag, **{"default": getattr(_DEFAULTS, name), "show_default": True} | details)
        for name, (flag, details) in zip(names, flags.items(), strict=True)
    ]

    def build(**values: Any) -> VerifySettings:
        return _settings(**values)

    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    build.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return bundle("verify_settings", build, *options)


def _flag(help: str, **details: Any) -> dict[str, Any]:
    return {"help": help, **details}


_SHARED = {
    "--query": _flag("The name whose A record is asked for.", metavar="NAME"),
    "--timeout": _flag("For one attempt. `verify` gives an endpoint ten times that.", metavar="SECONDS"),
    "--concurrency": _flag("Endpoints that are verified at a time.", metavar="N"),
    "--connect-rate": _flag("New connections a second; 0 for no limit.", metavar="N", type=float),
    "--workers": _flag("Processes that verify.", metavar="N"),
    "--protocols": _flag("The protocols to probe.", metavar="LIST", default=",".join(PROTOCOLS)),
    "--basic": _flag("Make no further connection once a protocol has answered.", is_flag=True),
    "--follow-ddr": _flag("Also verify the DoQ ports that a host's own DDR records give.", is_flag=True),
    "--sni": _flag(
        "The server name to send. By default none, then those that the host gives.", metavar="NAME"
    ),
    "--ca-file": _flag("The roots to trust, in PEM, in place of Mozilla's.", type=FILE),
    "--do53-port": _flag("The port of Do53, over UDP and TCP.", metavar="PORT"),
    "--dot-port": _flag("The port of DoT.", metavar="PORT"),
    "--doh-port": _flag("The port of DoH and DoH3.", metavar="PORT"),
    "--doh-path": _flag("The path of DoH and DoH3.", metavar="PATH"),
}
_SURVEY = _flag(
    "Whose other protocols are probed: all responders, or only resolvers and those that may need a name.",
    type=click.Choice(SURVEYS, case_sensitive=False),
)
_PREFIX_RATE = _flag("Most packets a second to a public /24 or /48; 0 for no limit.", metavar="N", type=float)

verify_options = _bundle(_SHARED | {"--prefix-rate": _PREFIX_RATE})
# For the commands that scan first, and so have a --prefix-rate already.
run_verify_options = _bundle(_SHARED | {"--survey": _SURVEY})
