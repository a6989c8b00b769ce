"""Judges a CSV row or a JSON object from ZMap, ZGrab2, masscan or doqscan by its fields."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from blocklists.errors import InputError
from blocklists.results.result import Reply, Result, reply_of

ADDRESS_KEYS = ("ip", "saddr", "address", "ip address", "ip_address", "addr")
PORT_KEYS = ("port", "sport")

_NO_REPLY = re.compile(
    # ZMap's classifications, then the states of nmap and masscan, then ZGrab2's statuses.
    r"icmp.*|rst|other|unreach|sourcequench|redirect|timxceed"
    r"|closed|down|.*filtered|.*timeout|connection-(refused|closed)"
)
_OTHER_REPLY = re.compile(r"synack|echoreply|tcp6?|sctp|arp|6")
_UDP_MODULE = re.compile(r"quic|doq|udp|dtls|h3|http3")
_TCP_FIELDS = ("seqnum", "acknum", "window")


def is_result(keys: Iterable[str]) -> bool:
    """Whether rows with these fields are a scanner's, and not a list's."""
    keys = set(keys)
    return "saddr" in keys or bool(keys & {*ADDRESS_KEYS} and keys & {*PORT_KEYS, "ports", "data", "success"})


def first_of(fields: Mapping[str, Any], keys: Iterable[str]) -> Any:
    return next((fields[key] for key in keys if fields.get(key) not in (None, "")), None)


def results_of(fields: Mapping[str, Any]) -> list[Result]:
    address, port = first_of(fields, ADDRESS_KEYS), first_of(fields, PORT_KEYS)
    if not isinstance(address, str):
        hint = "; ask ZMap for saddr, since saddr_raw is not read" if "saddr_raw" in fields else ""
        raise InputError(f"there is no address under 'ip' or 'saddr'{hint}")
    ports, data = fields.get("ports"), fields.get("data")
    if isinstance(ports, list) and all(isinstance(found, dict) for found in ports):  # masscan -oJ
        return [
            Result(
                address, found.get("port"), reply_of(found.get("proto", "udp"), found.get("status", "open"))
            )
            for found in ports
        ] or [Result(address, None, Reply.NONE)]
    if "rec_type" in fields and isinstance(data, dict):  # masscan -oD; a banner has no status
        return [Result(address, port, reply_of(fields.get("proto"), data.get("status", "open")))]
    if isinstance(data, dict) and any(isinstance(grab, dict) and "status" in grab for grab in data.values()):
        return [_grabbed(address, port, name, grab) for name, grab in data.items() if isinstance(grab, dict)]
    return [Result(address, port, _reply(fields, has_port=port is not None))]


def _grabbed(address: str, port: object, name: str, grab: Mapping[str, Any]) -> Result:
    """One module's part of a line from ZGrab2. Nearly all of its modules speak TCP."""
    over_udp = _UDP_MODULE.search(f"{name} {grab.get('protocol')}".lower())
    reply = Reply.NONE if grab.get("status") != "success" else Reply.UDP if over_udp else Reply.OTHER
    return Result(address, grab.get("port") or port, reply)


def _reply(fields: Mapping[str, Any], has_port: bool) -> Reply:
    keys = ("classification", "proto", "protocol", "transport", *(("status", "state") if has_port else ()))
    said = [str(fields[key]).lower() for key in keys if key in fields]
    if str(fields.get("success")).lower() in ("0", "false", "f", "no") or any(map(_NO_REPLY.fullmatch, said)):
        return Reply.NONE
    if any(map(_OTHER_REPLY.fullmatch, said)) or first_of(fields, _TCP_FIELDS) is not None:
        return Reply.OTHER
    # ZMap fills these in only for an ICMP error.
    return Reply.UDP if first_of(fields, ("icmp_responder", "icmp_type")) in (None, "(null)") else Reply.NONE
