"""Rebuilds a verification record from a flat row of `export` or `verify`, as far as the row tells it."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from blocklists.addresses import quoted
from blocklists.errors import InputError
from verifier.record import OTHER_PROTOCOLS, OUR_FAILURES, Stage, Status

Fields = Mapping[str, Any]

STATUSES = [status.value for status in Status]
_TRUTHS = dict.fromkeys(("true", "t", "yes", "1", "1.0"), True) | dict.fromkeys(
    ("false", "f", "no", "0", "0.0"), False
)


def record_from_columns(fields: Fields) -> dict[str, Any]:
    if not fields:
        return {}
    record: dict[str, Any] = {key: text(fields, key) for key in ("failure", "stage", "quic_version", "alpn")}
    record |= {key: _truth(fields, key) for key in ("resumption", "zero_rtt")}
    record["protocols"] = {name: _protocol(fields, name) for name in OTHER_PROTOCOLS}
    record["certificate"] = _certificate(fields)
    # The row says that there were designations, and not which.
    record["ddr"] = {True: [{}], False: [], None: None}[_truth(fields, "ddr")]
    if record["alpn"] and "status" not in fields and not record["stage"]:
        record["stage"] = Stage.HANDSHAKE.value  # tells the views that no query is known to have failed
    if "honest" in fields and (audit := _given(fields, _AUDIT)):  # other tools have a `dnssec` of their own
        record["audit"] = audit
    if "verification_id" in fields:  # our own export; another list's `operator` may be any text
        record |= _given(fields, {"operator": text})
    return record | _given(fields, _DETAILS)


def text(fields: Fields, key: str) -> str | None:
    value = fields.get(key)
    return None if value in (None, "") else str(value)


def moment(fields: Fields, key: str) -> str | None:
    if (value := text(fields, key)) is not None:
        try:
            datetime.fromisoformat(value)
        except ValueError:
            raise InputError(f"{quoted(value)} is not a time such as 2026-01-05T08:00:00Z") from None
    return value


def _truth(fields: Fields, key: str) -> bool | None:
    value = text(fields, key)
    if value is not None and value.lower() not in _TRUTHS:
        raise InputError(f"{key} is {quoted(value)}, and must be true, false or empty")
    return None if value is None else _TRUTHS[value.lower()]


def _words(fields: Fields, key: str) -> list[str] | None:
    value = fields.get(key)
    return [str(each) for each in value] if isinstance(value, list) else str(value or "").split() or None


def _if_readable(read: Callable[[Fields, str], Any]) -> Callable[[Fields, str], Any]:
    """For a detail that no count rests on: a spreadsheet may have rewritten it."""

    def lenient(fields: Fields, key: str) -> Any:
        try:
            return read(fields, key)
        except (InputError, ValueError, OverflowError):
            return None

    return lenient


_DETAILS = {
    **dict.fromkeys(("server_name", "framing", "rcode", "quic_library", "quic_fingerprint"), text),
    **dict.fromkeys(("cipher_suite", "key_exchange"), text),
    "post_quantum": _truth,
    **dict.fromkeys(("versions", "alpns"), _words),
    **dict.fromkeys(
        ("retry", "new_token", "amplification_limited", "asks_client_certificate"), _if_readable(_truth)
    ),
    "ticket_lifetime": _if_readable(lambda fields, key: int(float(text(fields, key) or ""))),
    "idle_timeout": _if_readable(lambda fields, key: float((text(fields, key) or "").replace(",", "."))),
}
_CERTIFICATE_DETAILS = {
    **dict.fromkeys(("issuer", "key_type", "problem", "spki_sha256"), text),
    "not_after": _if_readable(moment),
}
_AUDIT = {"honest": _truth, "dnssec": _truth, "filters": _words, "egress": text}


def _given(
    fields: Fields, readers: Mapping[str, Callable[[Fields, str], Any]], prefix: str = ""
) -> dict[str, Any]:
    values = {key: read(fields, prefix + key) for key, read in readers.items() if prefix + key in fields}
    return {key: value for key, value in values.items() if value is not None}


def _certificate(fields: Fields) -> dict[str, Any] | None:
    parts: dict[str, Any]
    if "certificate_sha256" in fields:  # as `verify` names them
        parts = {
            "sha256": text(fields, "certificate_sha256"),
            "names": _words(fields, "certificate_names"),
            "trusted": _truth(fields, "certificate_trusted"),
        } | _given(fields, _CERTIFICATE_DETAILS, "certificate_")
    else:
        parts = {"sha256": text(fields, "certificate"), "trusted": _truth(fields, "trusted")}
    return parts if any(value is not None for value in parts.values()) else None


def _protocol(fields: Fields, name: str) -> dict[str, Any] | None:
    status = (text(fields, name) or "").lower()
    if status not in STATUSES:
        supported = _truth(fields, name)
        if supported is None:
            return None
        return {"status": (Status.ANSWERED if supported else Status.FAILED).value}
    if failure := text(fields, f"{name}_failure"):
        return {"status": status, "failure": failure.lower()}
    if Status(status).rank < Status.ANSWERED.rank and _fault_was_ours(fields, name):
        return None
    return {"status": status}


def _fault_was_ours(fields: Fields, name: str) -> bool:
    """For a row without the protocol's failure. `verify` leaves `dox` empty only if no host said no."""
    if name == "doh3":  # no part of dox
        return fields.get("failure") in OUR_FAILURES
    return "dox" in fields and text(fields, "dox") is None
