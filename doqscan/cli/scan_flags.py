"""The flags that say what to scan and how, for every command that scans."""

import math
import os
import re
import socket
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import click

from blocklists.errors import InputError
from blocklists.lists import read_list
from blocklists.sets import AddressSet
from blocklists.sources import union
from doqscan.cli.base import typed
from doqscan.cli.options import DURATION, FILE, PORTS, Decorator, bundle
from scanner.probes.kinds import PROBES
from scanner.settings import DEFAULT_RATE, SEND_PATHS, ScanSettings

_DEFAULTS = {field.name: field.default for field in fields(ScanSettings)}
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


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.replace(",", " ").split())


def _setting(*names: str, **more: Any) -> Decorator:
    """An option for the field of `ScanSettings` that has its name, with that field's default."""
    name = names[-1].lstrip("-").replace("-", "_")
    default = _DEFAULTS[name]
    if isinstance(default, tuple):
        default = ",".join(map(str, default))
    if isinstance(default, float):
        default = f"{default:g}"
    return click.option(*names, default=default, show_default=default is not None, **more)


ports_option = _setting("-p", "--ports", type=PORTS, help="UDP ports, and ranges of them.")
probe_option = _setting(
    "--probe", "probes", type=_names, metavar="KINDS", help=f"Any of {', '.join(PROBES)}."
)
rate_option = _setting(
    "-r",
    "--rate",
    type=_amount,
    metavar="N",
    help=f"Probes a second; 0: no limit.  [default: {DEFAULT_RATE:g}]",
)
bandwidth_option = _setting(
    "-B", "--bandwidth", type=_amount, metavar="BITS", help="Bits a second on the wire, such as 100M."
)
sender_option = _setting(
    "--sender", type=click.Choice(SEND_PATHS), help="A packet socket (root), or a UDP socket."
)
scout_option = click.option(
    "--scout", is_flag=True, help="Send a TCP SYN first, and the probes only where it is accepted."
)
scout_port_option = _setting("--scout-port", type=int, metavar="PORT", help="The TCP port of that SYN.")

_PATH_OPTIONS = (
    sender_option,
    _setting("--senders", type=int, metavar="N", help="Sending processes, under one rate."),
    _setting("--interface", metavar="NAME", help="Send through this interface."),
    _setting("-S", "--source-ip", metavar="ADDRESS", help="Send from this address."),
    _setting(
        "-s",
        "--source-port",
        "source_ports",
        type=_port_range,
        metavar="PORT",
        help="Send from this port, or from the first free one of a range.",
    ),
    _setting("-G", "--gateway-mac", metavar="MAC", help="Address the frames to this next hop."),
)


def _send_path(
    sender: str,
    senders: int,
    interface: str | None,
    source_ip: str | None,
    source_ports: tuple[int, int] | None,
    gateway_mac: str | None,
) -> dict[str, Any]:
    return dict(locals())


path_options = bundle("send_path", _send_path, *_PATH_OPTIONS)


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
        parts.append(read_list(name))
        if not parts[-1]:
            raise InputError(f"{'standard input' if name == '-' else name} holds no address")
    return union(parts)


def _settings(
    targets: Sequence[str],
    target_files: Sequence[str],
    list_files: Sequence[str],
    send_path: dict[str, Any],
    ports: tuple[int, ...],
    probes: tuple[str, ...],
    scout: bool,
    scout_port: int,
    repeat: int,
    rate: float | None,
    bandwidth: float | None,
    prefix_rate: float,
    cooldown: float,
    seed: int | None,
    shards: int,
    shard: int,
    max_targets: int | str | None,
    max_runtime: float | None,
    pcap: str | None,
) -> ScanSettings:
    named = {name: value for name, value in locals().items() if name in _DEFAULTS and name != "targets"}
    given = click.get_current_context().params
    if "-" in (*targets, *target_files, *list_files) and "-" in (
        *given.get("blocklist", ()),
        *given.get("allowlist", ()),
    ):
        raise InputError("standard input can hold the targets or a list for -b or -w, but not both")
    if given.get("resume") is not None and not typed("shards"):
        named["shards"] = max(shards, shard + 1)  # the saved scan knows the real number
    if pcap == "-":
        raise InputError("--pcap needs a file: standard output is for the results")
    chosen = _read_targets(targets, target_files)
    if list_files:
        listed = _read_targets((), list_files)
        chosen = chosen & listed if chosen else listed
        if not chosen:
            raise InputError(
                "no address of the -I list lies inside the targets; to scan both, give it with -i"
            )
    return ScanSettings(chosen, **named, **send_path)


_flags = bundle(
    "scan_settings",
    _settings,
    click.argument("targets", nargs=-1, metavar="[TARGET]..."),
    click.option("-i", "--input", "target_files", type=FILE, multiple=True, help="Targets from a file."),
    click.option(
        "-I",
        "--list-of-ips-file",
        "list_files",
        type=FILE,
        multiple=True,
        help="As in ZMap: targets from a file, but only those inside any other targets.",
    ),
    ports_option,
    probe_option,
    scout_option,
    scout_port_option,
    _setting("-P", "--repeat", type=int, metavar="N", help="Send each probe this often, for lossy paths."),
    rate_option,
    bandwidth_option,
    _setting("--prefix-rate", type=_amount, metavar="N", help="Most probes a second to a public /24 or /48."),
    _setting("-c", "--cooldown", type=DURATION, metavar="SECONDS", help="The wait for late replies."),
    _setting("-e", "--seed", type=int, metavar="N", help="Fixes the order.  [default: random]"),
    _setting("--shards", type=int, metavar="N", help="Split the scan into this many. Needs --seed."),
    _setting("--shard", type=int, metavar="K", help="The one to run, counted from 0."),
    _setting(
        "-n",
        "--max-targets",
        type=_count_or_share,
        metavar="N",
        help="Stop after this many address and port pairs, or a share such as 10%.",
    ),
    _setting("-t", "--max-runtime", type=DURATION, help="Stop sending after this long, such as 90s or 6h."),
    _setting("--pcap", type=FILE, help="Keep the replies in this capture file."),
)


def scan_options(function: Any) -> Any:
    """Passes `scan_settings`, whose `targets` are empty if none were given."""
    return path_options(_flags(function))
