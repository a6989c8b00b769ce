"""`doqscan doctor`: is this machine ready to scan?"""

from dataclasses import asdict, fields

from blocklists.errors import DoqscanError
from doqscan.cli.base import command, location, run_async
from doqscan.cli.campaign import browser_option
from doqscan.cli.options import Output, output_options, source_option
from doqscan.cli.scan_flags import (
    bandwidth_option,
    ports_option,
    rate_option,
    scout_option,
    scout_port_option,
    sender_option,
)
from doqscan.formats.tables import printable
from doqscan.operations.doctor import FAILED, Check, examine
from scanner.plan import SYN_WIRE_BYTES, WIRE_BYTES, asked_rate


@command("doctor", example="doqscan doctor -B 1G")
@ports_option
@rate_option
@bandwidth_option
@sender_option
@source_option
@scout_option
@scout_port_option
@browser_option
@output_options()
def cli(
    ports: tuple[int, ...],
    rate: float | None,
    bandwidth: float | None,
    sender: str,
    source_ip: tuple[str, ...],
    scout: bool,
    scout_port: int,
    browser: str | None,
    output: Output,
) -> None:
    """Check privileges, limits, connection tracking and the database.

    The flags describe the scan that you plan. Sends nothing. Exits with 1 if a check fails; a warning is no
    failure.
    """
    rate = asked_rate(rate, bandwidth, (SYN_WIRE_BYTES if scout else WIRE_BYTES)[4])
    ports = (scout_port,) if scout else ports
    checks = run_async(examine(location(), rate, ports, sender, browser, scout, source_ip))
    if output.format == "table":  # a remedy is a command to copy, too long for a column
        with output.open() as stream:
            for check in checks:
                stream.write(f"{check.status:9}{check.check:21}{printable(check.detail)}\n")
                if check.remedy:
                    stream.write(f"{'':30}{check.remedy}\n")
    else:
        output.write([field.name for field in fields(Check)], map(asdict, checks))
    if failed := [check.check for check in checks if check.status == FAILED]:
        raise DoqscanError(f"failed: {', '.join(failed)}")
