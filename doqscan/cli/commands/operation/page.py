"""`doqscan page`: the page that tells probed networks who is scanning."""

import logging
from pathlib import Path

import click

from blocklists.errors import InputError
from blocklists.origin import parse_sources
from doqscan.cli.base import command
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.options import contact_option, source_option
from doqscan.cli.scan_flags import ports_option, probe_option, scout_option, scout_port_option
from doqscan.cli.verify_flags import audit_option
from doqscan.operations.infopage import Identity, write_page

log = logging.getLogger(__name__)

_flag = flags_of(Identity, "The information page")
identity_options = bundle(
    "identity",
    Identity,
    _flag("--operator", "NAME", "Who is scanning, for the information page."),
    _flag("--optout-email", "ADDRESS", "Where requests to opt out go."),
    _flag("--source-address source_addresses", "RANGE", "Where probes come from. Repeatable.", multiple=True),
)


@command("page", example="doqscan page --config doqscan.toml /var/www/scan")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@contact_option
@identity_options
@source_option
@ports_option
@probe_option
@scout_option
@scout_port_option
@audit_option
def cli(
    folder: Path,
    contact: str | None,
    identity: Identity,
    source_ip: tuple[str, ...],
    ports: tuple[int, ...],
    probes: tuple[str, ...],
    scout: bool,
    scout_port: int,
    audit: bool,
) -> None:
    """Write the information page and its probing.txt.

    Put it online before the first scan. `weekly` renews it in its own folder.
    """
    if not contact:
        raise InputError("the page needs --contact, the URL at which it will be served")
    identity = identity.sending_from(parse_sources(source_ip).values())
    write_page(folder, identity, contact, ports, probes, scout_port if scout else None, audit)
    log.info("wrote index.html and .well-known/probing.txt in %s", folder)
