"""Renders the records of one address as a card, for an operator who checks their own server."""

import shlex
from collections.abc import Iterable, Iterator, Sequence

import click

from doqscan.formats.tables import printable
from verifier.record import (
    Answer,
    Audit,
    Certificate,
    Control,
    Designation,
    Failure,
    ProtocolResult,
    Record,
    Status,
    Verdict,
)

_TITLES = {"do53_udp": "Do53/UDP", "do53_tcp": "Do53/TCP", "dot": "DoT", "doh": "DoH", "doh3": "DoH3"}
_COLOURS = {Status.FAILED: "red", Status.HANDSHAKE: "yellow"}
_INDENT = 18
_MAX_LISTED = 8


def render_card(records: Sequence[Record]) -> str:
    records = sorted(records, key=lambda record: (-(record.status or Status.FAILED).rank, record.port))
    first = records[0]
    lines = [click.style(str(first.ip), bold=True), ""]
    if any(record.failure is Failure.EXCLUDED for record in records):
        return "\n".join([*lines, "  excluded: by an opt-out, a list or the reserved ranges", ""])
    probed = [record for record in records if record.status]
    others = {name: result for name, result in first.protocols.items() if result}
    for record in probed:
        lines += _protocol("DoQ", record.port, record, _doq_facts(record))
        if record.audit:
            lines += _audit(record.audit)
    for name, result in others.items():
        lines += _protocol(_TITLES[name], result.port, result, _other_facts(result))
    dox = {record.dox for record in records}
    lines += ["", _row("DoX", "yes" if True in dox else "not probed in full" if None in dox else "no")]
    lines += [_row("DDR", _designation(designation)) for designation in first.ddr or ()]
    verdicts: list[Verdict] = [*probed, *others.values()]
    for certificate in {v.certificate.sha256: v.certificate for v in verdicts if v.certificate}.values():
        lines += ["", *_certificate(certificate)]
    if first.status:
        name = f"#{first.server_name}" if first.server_name else ""
        target = printable(f"{first.endpoint}{name}")
        lines += ["", f"  To test it against RFC 9250: doqscan check {shlex.quote(target)}"]
    return "\n".join([*lines, ""])


def _row(label: str, text: str) -> str:
    return f"  {label:<{_INDENT - 2}}{printable(text)}"


def _protocol(title: str, port: int, verdict: Verdict, facts: Iterable[str]) -> list[str]:
    assert verdict.status is not None
    status = click.style(verdict.status, fg=_COLOURS.get(verdict.status, "green"))
    outcome = f"{verdict.failure} at {verdict.stage}: {verdict.detail}" if verdict.failure else verdict.rcode
    head = _row(f"{title:<9}{port:>5}", "") + f"{status} ({printable(outcome or '')})"
    return [head, *(_row("", fact) for fact in facts if fact)]


def _doq_facts(record: Record) -> Iterator[str]:
    if record.answer:
        yield _answer(record.answer)
    if record.verified:
        yield from _session_facts(record)
    if record.quic_fingerprint:
        yield f"library {record.quic_library or 'unknown'} ({record.quic_fingerprint})"


def _session_facts(record: Record) -> Iterator[str]:
    yield _joined(
        f"QUIC {record.quic_version}",
        f"ALPN {record.alpn}",
        record.framing and f"{record.framing} messages",
        record.server_name and f"as {record.server_name}",
    )
    yield f"accepts {' '.join(record.versions)}; {' '.join(record.alpns)}" + (
        "" if record.exhaustive else " (and perhaps more)"
    )
    yield _joined(record.cipher_suite, record.key_exchange, _flag("post-quantum", record.post_quantum))
    lifetime = f" (tickets last {record.ticket_lifetime} s)" if record.resumption else ""
    yield _joined(
        _flag("resumption", record.resumption, lifetime),
        _flag("0-RTT", record.zero_rtt),
        _flag("NEW_TOKEN", record.new_token),
        _flag("Retry", record.retry),
    )
    yield f"idle timeout {record.idle_timeout:g} s" if record.idle_timeout else "no idle timeout"
    if record.amplification_limited:
        yield "the handshake hit the amplification limit: a shorter chain would save a round trip"
    if record.asks_client_certificate:
        yield "asks for a client certificate"


def _answer(answer: Answer) -> str:
    return _joined(
        f"answer {' '.join(answer.addresses[:_MAX_LISTED])}" if answer.addresses else "no address",
        None if answer.ttl is None else f"TTL {answer.ttl} s",
        f"flags {' '.join(answer.flags)}" if answer.flags else None,
        *(f"extended error {code}" for code in answer.extended_errors),
        f"{answer.size} bytes{' padded' * answer.padded}",
    )


def _audit(audit: Audit) -> Iterator[str]:
    known = {True: "yes", False: "no", None: "unknown"}
    filters = "unknown" if audit.filters is None else " ".join(audit.filters) or "none"
    yield _row("  audit", f"honest: {known[audit.honest]}, DNSSEC: {known[audit.dnssec]}, filters: {filters}")
    for each in audit.responses:
        if each.right is False and each.control in (Control.KNOWN, Control.ABSENT):
            name = each.name if each.control is Control.KNOWN else f"an absent name in {each.name}"
            said = " ".join(each.addresses[:_MAX_LISTED]) or f"no address ({each.rcode})"
            yield _row("", f"it gives {said} for {name}")
    if audit.egress:
        yield _row("", f"its queries leave from {audit.egress}")


def _other_facts(result: ProtocolResult) -> Iterator[str]:
    if result.supported:
        tls, http = result.tls_versions or [result.tls_version], result.http_versions or [result.http_version]
        yield _joined(
            result.tls_version and f"TLS {' and '.join(map(str, tls))}",
            result.http_version and f"HTTP/{' and '.join(map(str, http))}",
            result.method and f"{result.method} {result.path}",
            result.server_name and f"as {result.server_name}",
        )
        yield _joined(_flag("TCP Fast Open", result.fast_open), _flag("edns-tcp-keepalive", result.keepalive))


def _designation(designation: Designation) -> str:
    return _joined(
        designation.target,
        " ".join(designation.alpns),
        f"port {designation.port}" if designation.port else None,
        designation.path,
        " ".join(designation.addresses),
        None if designation.own else "not shown to be this host's own",
    )


def _certificate(certificate: Certificate) -> Iterator[str]:
    names = [*certificate.names, *certificate.addresses]
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    dates = (f"{day:%Y-%m-%d}" if day else "?" for day in (certificate.not_before, certificate.not_after))
    yield _row("Certificate", certificate.subject or "no subject")
    yield _row("  names", (", ".join(names[:_MAX_LISTED]) or "none") + more)
    yield _row("  issuer", certificate.issuer or "unknown")
    yield _row("  dates", " to ".join(dates))
    yield _row("  key", certificate.key_type or "unknown")
    yield _row("  chain", f"{certificate.chain_length}, {certificate.chain_bytes:,} bytes")
    yield _row(
        "  trust",
        _joined(
            "trusted" if certificate.trusted else "not trusted",
            _flag("covers the address", certificate.valid_for_address),
            _flag("covers the name sent", certificate.valid_for_name),
        ),
    )
    if certificate.problem:
        yield _row("", f"because {certificate.problem.words}")
    yield _row("  SHA-256", certificate.sha256)
    if certificate.spki_sha256:
        yield _row("  key SHA-256", certificate.spki_sha256)


def _flag(name: str, value: bool | None, note: str = "") -> str | None:
    return None if value is None else f"{name}: {'yes' if value else 'no'}{note}"


def _joined(*parts: str | None) -> str:
    return ", ".join(filter(None, parts))
