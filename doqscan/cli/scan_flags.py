"""The flags that say what to scan and how, for every command that scans."""

import math
import os
import re
import socket
from collections.abc import Sequence
from typing import Any

import click

from blocklists.errors import InputError
from blocklists.lists import read_list
from blocklists.sets import AddressSet
from blocklists.sources import union
from doqscan.cli.base import typed
from doqscan.cli.column import given_column
from doqscan.cli.flags import bundle, flags_of
from doqscan.cli.options import DURATION, FILE, PORTS, WORDS
from scanner.probes.kinds import PROBES
from scanner.settings import DEFAULT_RATE, SEND_PATHS, ScanSettings

_MULTIPLIERS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_INTERFACE = re.compile(r"(eth|em|bond|wlan|tun|wg)\d+|(en|wl)([ops]\d\w*|x[0-9a-f]{12})")


def _amount(text: str | float) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)? ?([kmg]?)", str(text).strip().lower(), re.ASCII)
    if not found or not math.isfinite(number := float(found[1] + (found[2] or "")) * _MULTIPLIERS[found[3]]):
        raise ValueError(f"{text!r} is not a number from 0 up, such as 500, 10k, 100M or 1G")
    return number


def _count(text: str | int) -> int:
    number = _amount(text)
    if number != round(number, 0):
        raise ValueError(f"{text!r} is not a whole number")
    return int(number)


def _count_or_share(text: str | int) -> int | str:
    return str(text).strip() if "%" in str(text) else _count(text)


def _port_range(text: str | int) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", str(text).strip(), re.ASCII)):
        raise ValueError(f"{text!r} is not a port, or a range such as 40000-40100")
    return int(found[1]), int(found[2] or found[1])


_target = flags_of(ScanSettings, "Targets")
_probe = flags_of(ScanSettings, "Probes")
_pace = flags_of(ScanSettings, "Pace")
_path = flags_of(ScanSettings, "Sending")

ports_option = _target("-p --ports", None, "UDP ports, and ranges of them.", type=PORTS)
probe_option = _probe("--probe probes", "KINDS", f"Any of {', '.join(PROBES)}.", type=WORDS)
scout_option = _probe("--scout", None, "Send a TCP SYN first, and the probes only where it is accepted.")
scout_port_option = _probe("--scout-port", "PORT", "The TCP port of that SYN.")
rate_option = _pace(
    "-r --rate", "N", f"Probes a second; 0: no limit.  [default: {DEFAULT_RATE:g}]", type=_amount
)
bandwidth_option = _pace("-B --bandwidth", "BITS", "Bits a second on the wire, such as 100M.", type=_amount)
sender_option = _path(
    "--sender", None, "A packet socket (root), or a UDP socket.", type=click.Choice(SEND_PATHS)
)

_PATH_OPTIONS = (
    sender_option,
    _path("--senders", "N", "Sending processes, under one rate."),
    _path("--interface", "NAME", "Send through this interface."),
    _path(
        "-s --source-port source_ports",
        "PORT",
        "Send from this port, or from the first free one of a range.",
        type=_port_range,
    ),
    _path("-G --gateway-mac", "MAC", "Address the frames to this next hop."),
)
path_options = bundle("send_path", dict, *_PATH_OPTIONS)


def no_target(advice: str) -> InputError:
    """The refusal for a command that has no target."""
    if allowlists := click.get_current_context().params.get("allowlist"):  # to ZMap, these are targets
        advice = f"-w only narrows the targets, so to scan what that file lists, give -i {allowlists[0]}"
    return InputError(f"no target; {advice}")


def _read_targets(arguments: Sequence[str], files: Sequence[str]) -> AddressSet:
    parts = [AddressSet.of(*(part for text in arguments if text != "-" for part in text.split(",")))]
    for name in dict.fromkeys([*files, *(text for text in arguments if text == "-")]):
        if not os.path.lexists(name) and (
            _INTERFACE.fullmatch(name) or name in dict(socket.if_nameindex()).values()
        ):
            raise InputError(f"-i takes a file of targets; for the interface, give --interface {name}")
        parts.append(read_list(name, column=given_column()))
        if not parts[-1]:
            raise InputError(f"{'standard input' if name == '-' else name} holds no address")
    return union(parts)


def _settings(
    targets: Sequence[str], target_files: Sequence[str], list_files: Sequence[str], **named: Any
) -> ScanSettings:
    if click.get_current_context().params.get("resume") is not None and not typed("shards"):
        named["shards"] = max(named["shards"], named["shard"] + 1)  # the saved scan knows the real number
    if named["pcap"] == "-":
        raise InputError("--pcap needs a file: standard output is for the results")
    chosen = _read_targets(targets, target_files)
    if list_files:
        listed = _read_targets((), list_files)
        chosen = chosen & listed if chosen else listed
        if not chosen:
            raise InputError(
                "no address of the -I list lies inside the targets; to scan both, give it with -i"
            )
    return ScanSettings(chosen, **named)


# The `targets` of the settings are empty if none were given.
scan_options = bundle(
    "scan_settings",
    _settings,
    click.argument("targets", nargs=-1, metavar="[TARGET]..."),
    _target("-i --input target_files", None, "Targets from a file.", type=FILE, multiple=True),
    _target(
        "-I --list-of-ips-file list_files",
        None,
        "As in ZMap: targets from a file, but only those inside any other targets.",
        type=FILE,
        multiple=True,
    ),
    ports_option,
    _target(
        "-n --max-targets",
        "N",
        "Stop after this many address and port pairs, or a share such as 10%.",
        type=_count_or_share,
    ),
    _target("-e --seed", "N", "Fixes the order.  [default: random]", type=int),
    _target("--shards", "N", "Split the scan into this many. Needs --seed."),
    _target("--shard", "K", "The one to run, counted from 0."),
    probe_option,
    scout_option,
    scout_port_option,
    _probe("-P --repeat", "N", "Send each probe this often, for lossy paths."),
    _probe("--pcap", None, "Keep the replies in this capture file.", type=FILE),
    rate_option,
    bandwidth_option,
    _pace("--prefix-rate", "N", "Most probes a second to a public /24 or /48.", type=_amount),
    _pace("-c --cooldown", "SECONDS", "The wait for late replies.", type=DURATION),
    _pace("-t --max-runtime", None, "Stop sending after this long, such as 90s or 6h.", type=DURATION),
    _pace(
        "--outage-wait",
        "DURATION",
        "Seconds, or a time such as 1h, to wait for a path that is down. 0: do not watch the path.",
        type=DURATION,
    ),
    *_PATH_OPTIONS,
)
