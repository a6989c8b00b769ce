"""The verifier's flags, for the commands that include it."""

import logging
from typing import Any

import click

from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.options import FILE, WORDS
from verifier.settings import SURVEYS, VerifySettings

log = logging.getLogger(__name__)


def _settings(**values: Any) -> VerifySettings:
    settings = VerifySettings(**values)
    if settings.ca_file is not None:
        from verifier.certificates.chain import Authorities

        Authorities(settings.ca_file)  # a bad file must stop a scan before it starts
    if settings.controls and not settings.audit:
        log.warning("--controls has no effect without --audit")
    if settings.audit and "doq" not in settings.protocols:
        log.warning("--audit has no effect, since it asks over DoQ and --protocols leaves that out")
    return settings


_flag = flags_of(VerifySettings, "Verification")
audit_option = _flag(
    "--audit", None, "Ask resolvers control questions: do they lie, validate DNSSEC, filter?"
)
_SHARED = (
    _flag("--query", "NAME", "The name whose A record is asked for."),
    _flag("--timeout", "SECONDS", "For one attempt. `verify` gives an endpoint ten times that."),
    _flag("--concurrency", "N", "Endpoints that are verified at a time."),
    _flag("--connect-rate", "N", "New connections a second; 0 for no limit.", type=float),
    _flag("--workers", "N", "Processes that verify."),
    _flag("--protocols", "LIST", "The protocols to probe.", type=WORDS),
    _flag("--basic", None, "Make no further connection once a protocol has answered."),
    audit_option,
    _flag("--controls", None, "The audit's questions, in TOML, in place of the built-in ones.", type=FILE),
    _flag("--follow-ddr", None, "Also verify the DoQ ports that a host's own DDR records give."),
    _flag("--sni", "NAME", "The server name to send. By default none, then those that the host gives."),
    _flag("--ca-file", None, "The roots to trust, in PEM, in place of Mozilla's.", type=FILE),
    _flag("--do53-port", "PORT", "The port of Do53, over UDP and TCP."),
    _flag("--dot-port", "PORT", "The port of DoT."),
    _flag("--doh-port", "PORT", "The port of DoH and DoH3."),
    _flag("--doh-path", "PATH", "The path of DoH and DoH3."),
)
_SURVEY = _flag(
    "--survey",
    None,
    "Whose other protocols are probed: all responders, or only resolvers and those that may need a name.",
    type=click.Choice(SURVEYS),
)
_PREFIX_RATE = _flag(
    "--prefix-rate", "N", "Most packets a second to a public /24 or /48; 0 for no limit.", type=float
)

verify_options = bundle("verify_settings", _settings, *_SHARED, _PREFIX_RATE)
# For the commands that scan first, and so have a --prefix-rate already.
run_verify_options = bundle("verify_settings", _settings, *_SHARED, _SURVEY)
