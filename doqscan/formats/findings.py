"""Turns the rows of another tool's results, or of our own output, into observations."""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from blocklists.addresses import Address, quoted
from blocklists.errors import InputError
from blocklists.text import FileName
from doqscan.formats.endpoints import Row, read_rows
from doqscan.formats.places import Place, parse_asn
from verifier.record import OTHER_PROTOCOLS, Stage, Status

log = logging.getLogger(__name__)

_STATUSES = [status.value for status in Status]
_TRUTHS = {
    "true": True,
    "t": True,
    "yes": True,
    "1": True,
    "false": False,
    "f": False,
    "no": False,
    "0": False,
}


@dataclass
class Findings:
    """What the files of one import hold, each thing once."""

    # By address, port and probe: the reply and the versions.
    responders: dict[tuple[Address, int, str | None], tuple[str | None, list[str] | None]] = field(
        default_factory=dict
    )
    # By address and port: the verification record.
    records: dict[tuple[Address, int | None], dict[str, Any]] = field(default_factory=dict)
    places: dict[Address, Place] = field(default_factory=dict)

    @property
    def addresses(self) -> int:
        """How many responded, or were verified."""
        verified = {ip for (ip, _), record in self.records.items() if record["status"] != Status.FAILED}
        return len(verified | {ip for ip, _, _ in self.responders})


def read_findings(paths: Iterable[FileName], port: int | None, verified: bool) -> Findings:
    """`port` is for the rows that have none."""
    findings, other_ports, has_statuses = Findings(), 0, False
    for row in _rows(paths):
        other_ports += port is not None and row.port not in (None, port)
        has_statuses |= row.fields.get("status") in _STATUSES
        try:
            (_add_record if verified else _add_responder)(findings, row, row.port or port)
        except InputError as error:
            raise InputError(f"{row.where}: {error}") from None
    if other_ports:
        log.warning("%d rows have another port than --port %s, and keep it", other_ports, port)
    if has_statuses and not verified:
        log.warning("these are verification results: with --verified they would count as resolvers")
    return findings


def _rows(paths: Iterable[FileName]) -> Iterator[Row]:
    for path in paths:
        yield from read_rows(path)


def _add_responder(findings: Findings, row: Row, port: int | None) -> None:
    fields = row.fields
    if port is None:
        raise InputError("a responder needs a port: give --port, or --verified if these are resolvers")
    if fields.get("status") == Status.FAILED and fields.get("stage") not in (Stage.HANDSHAKE, Stage.QUERY):
        return  # nothing came from it
    versions = fields.get("versions")
    versions = versions.split() if isinstance(versions, str) else versions
    findings.responders[row.ip, port, _text(fields, "probe")] = (
        _text(fields, "reply"),
        [str(version) for version in versions] if isinstance(versions, list) else None,
    )


def _add_record(findings: Findings, row: Row, port: int | None) -> None:
    fields = {key.replace(" ", "_"): value for key, value in row.fields.items()}
    if "probe" in fields and "status" not in fields:
        raise InputError("this is the output of a scan, whose responders are not verified; drop --verified")
    status = (_text(fields, "status") or "").lower() if "status" in fields else Status.HANDSHAKE.value
    if status not in _STATUSES:
        raise InputError(f"the status {quoted(status)} is not one of {', '.join(_STATUSES)}")
    record = _whole(fields) if isinstance(fields.get("protocols"), dict) else _from_columns(fields)
    record |= {"ip": str(row.ip), "port": port, "status": status}
    earlier = findings.records.get((row.ip, port))
    if earlier is None or _merit(record) > _merit(earlier):
        findings.records[row.ip, port] = record
    if (asn := _text(fields, "asn")) and parse_asn(asn) is None:
        raise InputError(f"{quoted(asn)} is not an AS number such as 64500")
    if fields:
        place = Place.of(*(fields.get(key) for key in Place._fields))
        findings.places[row.ip] = findings.places.get(row.ip, Place()).completed_by(place)


def _merit(record: Mapping[str, Any]) -> tuple[int, str]:
    """Of two records of one endpoint the better is kept, whatever their order in the file."""
    return Status(record["status"]).rank, json.dumps(record, sort_keys=True)


def _whole(fields: Mapping[str, Any]) -> dict[str, Any]:
    if (time := fields.get("time")) is not None:
        try:
            datetime.fromisoformat(time)
        except (ValueError, TypeError):
            raise InputError(f"{quoted(str(time))} is not a time such as 2026-01-05T08:00:00Z") from None
    return dict(fields)


def _from_columns(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The record behind a flat row of `export` or `verify`, as far as the row tells it."""
    if not fields:
        return {}
    record: dict[str, Any] = {key: _text(fields, key) for key in ("failure", "stage", "quic_version", "alpn")}
    record |= {key: _truth(fields, key) for key in ("resumption", "zero_rtt")}
    record["protocols"] = {name: _protocol(fields, name) for name in OTHER_PROTOCOLS}
    record["certificate"] = _certificate(fields)
    # The row says that there were designations, and not which.
    record["ddr"] = {True: [{}], False: [], None: None}[_truth(fields, "ddr")]
    return record


def _certificate(fields: Mapping[str, Any]) -> dict[str, Any] | None:
    if "certificate_sha256" in fields:  # as `verify` names them
        parts: dict[str, Any] = {key: _text(fields, f"certificate_{key}") for key in ("sha256", "names")}
        parts["names"] = parts["names"] and parts["names"].split()
        parts["trusted"] = _truth(fields, "certificate_trusted")
    else:
        parts = {"sha256": _text(fields, "certificate"), "trusted": _truth(fields, "trusted")}
    return parts if any(value is not None for value in parts.values()) else None


def _protocol(fields: Mapping[str, Any], name: str) -> dict[str, Any] | None:
    if fields.get(name) in _STATUSES:
        return {"status": fields[name]}
    supported = _truth(fields, name)
    return None if supported is None else {"status": (Status.ANSWERED if supported else Status.FAILED).value}


def _text(fields: Mapping[str, Any], key: str) -> str | None:
    value = fields.get(key)
    return None if value in (None, "") else str(value)


def _truth(fields: Mapping[str, Any], key: str) -> bool | None:
    text = _text(fields, key)
    if text is not None and text.lower() not in _TRUTHS:
        raise InputError(f"{key} is {quoted(text)}, and must be true, false or empty")
    return None if text is None else _TRUTHS[text.lower()]
