"""Turns the rows of another tool's results, or of our own output, into observations."""

import json
import logging
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from blocklists.addresses import Address, quoted
from blocklists.errors import InputError
from blocklists.results.fields import first_of
from blocklists.text import FileName, display_name
from doqscan.formats.continents import CONTINENT_OF, CONTINENTS
from doqscan.formats.endpoints import Row, read_rows
from doqscan.formats.fields import Fields, Usage
from doqscan.formats.flat_records import STATUSES, moment, record_from_columns, text
from doqscan.formats.places import (
    AS_NAME_KEYS,
    ASN_KEYS,
    CONTINENT_KEYS,
    COUNTRY_KEYS,
    Place,
    parse_asn,
    split_as,
)
from verifier.record import Stage, Status

log = logging.getLogger(__name__)


@dataclass
class Findings:
    """What the files of one import hold, each thing once."""

    # By address, port and probe: the reply and the versions.
    responders: dict[tuple[Address, int, str | None], tuple[str | None, list[str] | None]] = field(
        default_factory=dict
    )
    # By address and port: the responder's server name.
    names: dict[tuple[Address, int], str] = field(default_factory=dict)
    # By address, port and content: the verification record. The views reconcile those of one endpoint.
    records: dict[tuple[Address, int | None, str], dict[str, Any]] = field(default_factory=dict)
    places: dict[Address, Place] = field(default_factory=dict)

    @property
    def addresses(self) -> int:
        """How many responded, or were verified."""
        verified = {ip for (ip, *_), record in self.records.items() if record["status"] != Status.FAILED}
        return len(verified | {ip for ip, _, _ in self.responders})


def read_findings(
    paths: Iterable[FileName],
    port: int | None,
    verified: bool,
    column: str | None = None,
    ignored: Collection[str] = (),
) -> Findings:
    """`port` is for the rows that have none. The columns in `ignored` are not read."""
    findings, other_ports, has_statuses = Findings(), 0, False
    for row in _rows(paths, verified, column, ignored):
        other_ports += port is not None and row.port not in (None, port)
        has_statuses |= _status(row.fields) in STATUSES
        try:
            (_add_record if verified else _add_responder)(findings, row, row.port or port)
        except InputError as error:
            raise InputError(f"{row.where}: {error}") from None
    if other_ports:
        log.warning("%d rows have another port than --port %s, and keep it", other_ports, port)
    if has_statuses and not verified:
        log.warning("these are verification results: with --verified they would count as resolvers")
    return findings


def _rows(
    paths: Iterable[FileName], verified: bool, column: str | None, ignored: Collection[str]
) -> Iterator[Row]:
    for path in paths:
        yield from read_rows(path, verified, column, usage := Usage(ignored))
        if len(usage.headings) > 1:
            log.info("%s: %s", display_name(path), usage)


def _status(fields: Fields) -> str:
    return (text(fields, "status") or "").lower()


def _add_responder(findings: Findings, row: Row, port: int | None) -> None:
    fields = row.fields
    if port is None:
        raise InputError("a responder needs a port: give --port, or --verified if these are resolvers")
    if _status(fields) == Status.FAILED and fields.get("stage") not in (Stage.HANDSHAKE, Stage.QUERY):
        return  # nothing came from it
    versions = fields.get("versions")
    versions = versions.split() if isinstance(versions, str) else versions
    findings.responders[row.ip, port, text(fields, "probe")] = (
        text(fields, "reply"),
        [str(version) for version in versions] if isinstance(versions, list) else None,
    )
    if name := text(fields, "server_name"):
        findings.names[row.ip, port] = name


def _add_record(findings: Findings, row: Row, port: int | None) -> None:
    fields = row.fields
    if "probe" in fields and "status" not in fields:
        raise InputError("this is the output of a scan, whose responders are not verified; drop --verified")
    # Another tool's status has been judged already.
    status = _status(fields) if _status(fields) in STATUSES else Status.HANDSHAKE.value
    if _status(fields) not in ("", status):
        del fields.unnoted["status"]
    record = _whole(fields) if isinstance(fields.get("protocols"), dict) else record_from_columns(fields)
    record |= {"ip": str(row.ip), "port": port, "status": status}
    findings.records[row.ip, port, json.dumps(record, sort_keys=True)] = record
    if any(place := _place(fields)):
        findings.places[row.ip] = findings.places.get(row.ip, Place()).completed_by(place)


def _place(fields: Fields) -> Place:
    def code(keys: Iterable[str], codes: Collection[str]) -> Any:
        """A column of names, such as "Germany", stays unread."""
        return first_of(fields, (key for key in keys if str(fields.unnoted.get(key)).upper() in codes))

    asn, name = split_as(first_of(fields, (key for key in ASN_KEYS if key != "origin")) or "")
    if asn and parse_asn(asn) is None:
        raise InputError(f"{quoted(asn)} is not an AS number such as 64500")
    name = first_of(fields, AS_NAME_KEYS) or name
    return Place.of(code(COUNTRY_KEYS, CONTINENT_OF), code(CONTINENT_KEYS, CONTINENTS), asn, name)


def _whole(fields: Mapping[str, Any]) -> dict[str, Any]:
    moment(fields, "time")
    return dict(fields)
