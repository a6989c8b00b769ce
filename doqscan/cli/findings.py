"""Renders what `check` found: for a person, for Nagios, and for Prometheus."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import click

from doqscan.cli.messages import counted
from doqscan.formats.tables import printable
from verifier.conformance.findings import Examination, Finding, Result
from verifier.record import Failure

COLUMNS = ("ip", "port", "check", "result", "detail", "remedy", "reference", "name")
STATES = ("OK", "WARNING", "CRITICAL", "UNKNOWN")  # of a monitoring plug-in, by exit status
_COLOURS = {Result.FAIL: "red", Result.WARN: "yellow", Result.SKIP: None, Result.PASS: "green"}  # as shown
_INDENT = 23
_MAX_NAMED = 5  # problems in the one line of Nagios


def rows(examinations: Sequence[Examination]) -> Iterator[dict[str, Any]]:
    for each in examinations:
        for finding in each.findings:
            yield {"ip": each.record.ip, "port": each.record.port, **asdict(finding), "name": each.name}


def label(each: Examination) -> str:
    endpoint = each.record.endpoint
    return f"{each.name} at {endpoint}" if each.name else str(endpoint)


def verdict(each: Examination) -> str:
    word = "FAIL" if each.having(Result.FAIL) else "WARN" if each.having(Result.WARN) else "PASS"
    return f"{word} {label(each)}: {_tally([each])}"


def state(examinations: Sequence[Examination], strict: bool) -> int:
    """As an index of STATES. What this machine could not try says nothing about the server."""
    tried = [each for each in examinations if each.record.failure is not Failure.LOCAL_ERROR]
    warns = any(each.having(Result.WARN) for each in tried)
    if (warns and strict) or any(each.having(Result.FAIL) for each in tried):
        return 2
    return 3 if len(tried) < len(examinations) else int(warns)


def as_text(each: Examination) -> str:
    """Problems come first, with their remedies. Checks that were skipped for one reason share a line."""
    lines = [click.style(verdict(each), bold=True)]
    for finding in (*each.having(Result.FAIL), *each.having(Result.WARN)):
        lines += ["", _line(finding.result, finding.check, finding.detail)]
        lines += [_wrapped(finding.remedy or ""), _wrapped(finding.reference)]
    lines.append("")
    lines += [_head(Result.PASS, one.check) + printable(one.detail) for one in each.having(Result.PASS)]
    reasons: dict[str, list[str]] = {}
    for finding in each.having(Result.SKIP):
        reasons.setdefault(". ".join(filter(None, (finding.detail, finding.remedy))), []).append(
            finding.check
        )
    for reason, checks in reasons.items():
        alone = len(checks) == 1
        title, text = (
            (checks[0], reason) if alone else (f"{len(checks)} checks", f"{reason}: {', '.join(checks)}")
        )
        lines.append(_line(Result.SKIP, title, text))
    return "\n".join(lines) + "\n"


def as_nagios(examinations: Sequence[Examination], strict: bool, warn_days: int) -> str:
    several = len(examinations) > 1
    problems = [
        f"{label(each) + ' ' if several else ''}{_problem(finding)}"
        for result in (Result.FAIL, Result.WARN)
        for each in examinations
        for finding in each.having(result)
    ]
    more = [f"and {len(problems) - _MAX_NAMED} more"] * (len(problems) > _MAX_NAMED)
    subject = counted(len(examinations), "endpoint") if several else label(examinations[0])
    text = "; ".join([f"{subject}: {_tally(examinations)}", *problems[:_MAX_NAMED], *more])
    data = [f"{result}={_count(examinations, result)};;;0" for result in _COLOURS]
    if times := [each.seconds for each in examinations if each.seconds is not None]:
        data.append(f"time={max(times):.3f}s;;;0")
    if days := [left / 86400 for each in examinations if (left := _seconds_left(each)) is not None]:
        data.append(f"days_left={min(days):.1f};{warn_days}:;0:")
    return f"{plugin_line(state(examinations, strict), text)} | {' '.join(data)}\n"


def plugin_line(status: int, text: str) -> str:
    # A bar would start the performance data, and a server chooses some of these words.
    return f"DOQ {STATES[status]} - {printable(' '.join(text.split())).replace('|', '/')}"


def as_prometheus(examinations: Sequence[Examination], strict: bool) -> str:
    from prometheus_client import CollectorRegistry, Gauge, generate_latest

    registry = CollectorRegistry()

    def gauge(name: str, help: str, *labels: str) -> Gauge:
        return Gauge(f"doqscan_check_{name}", help, ("ip", "port", "name", *labels), registry=registry)

    success = gauge("success", "Whether nothing failed, and with --strict, nothing was warned of.")
    results = gauge("result", "1 for the result that a check had, and 0 for the others.", "check", "result")
    answer = gauge("answer_seconds", "From the first packet to the first answer.")
    expiry = gauge("certificate_expiry_timestamp_seconds", "When the certificate expires.")
    time = gauge("timestamp_seconds", "When the endpoint was checked.")
    for each in examinations:
        record = each.record
        labels = (str(record.ip), str(record.port), each.name or "")
        success.labels(*labels).set(state([each], strict) < 2)
        time.labels(*labels).set(record.time.timestamp())
        if each.seconds is not None:
            answer.labels(*labels).set(each.seconds)
        if record.certificate and record.certificate.not_after:
            expiry.labels(*labels).set(record.certificate.not_after.timestamp())
        for finding in each.findings:
            for result in Result:
                results.labels(*labels, finding.check, result).set(finding.result is result)
    return generate_latest(registry).decode()


def _count(examinations: Sequence[Examination], result: Result) -> int:
    return sum(len(each.having(result)) for each in examinations)


def _tally(examinations: Sequence[Examination]) -> str:
    fail, warn, skip, passed = (_count(examinations, result) for result in _COLOURS)
    parts = {f"{fail:,} failed": fail, counted(warn, "warning"): warn, f"{passed:,} passed": passed}
    return ", ".join(text for text, count in (parts | {f"{skip:,} skipped": skip}).items() if count)


def _problem(finding: Finding) -> str:
    return f"{finding.check}: {finding.detail}"


def _seconds_left(each: Examination) -> float | None:
    end = each.record.certificate.not_after if each.record.certificate else None
    return (end - each.record.time).total_seconds() if end else None


def _head(result: Result, title: str) -> str:
    return f"  {click.style(result, fg=_COLOURS[result])}  {title:<{_INDENT - 8}}"


def _line(result: Result, title: str, text: str) -> str:
    return _head(result, title) + _wrapped(text)[_INDENT:]


def _wrapped(text: str) -> str:
    width = max(60, min(shutil.get_terminal_size((110, 24)).columns, 120))
    indent = " " * _INDENT
    return textwrap.fill(
        printable(text), width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
