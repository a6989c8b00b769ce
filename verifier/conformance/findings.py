"""What is asked of a check, and what it finds."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

from blocklists.errors import InputError
from verifier.record import Record

MAX_OWN_ADDRESSES = 16  # more are hardly all one's own, and so get no malformed message
MAX_ENDPOINTS = 10_000


@dataclass(frozen=True, kw_only=True)
class CheckSettings:
    skip: Collection[str] = ()
    gentle: bool = False  # send no malformed message
    warn_days: int = 14
    large_query: str = "./DNSKEY"  # NAME/TYPE

    def __post_init__(self) -> None:
        if not 0 <= self.warn_days <= 36_500:
            raise InputError(f"--warn-days must be between 0 and 36,500, not {self.warn_days}")


class Result(StrEnum):
    PASS = "pass"
    WARN = "warn"  # the RFC advises against it
    FAIL = "fail"  # a broken MUST that stops clients
    SKIP = "skip"


@dataclass(frozen=True)
class Outcome:
    result: Result
    detail: str
    remedy: str | None = None
    doubtful: bool = False  # lost packets could explain it, so it must be seen twice


def passed(detail: str) -> Outcome:
    return Outcome(Result.PASS, detail)


def warned(detail: str, remedy: str, doubtful: bool = False) -> Outcome:
    return Outcome(Result.WARN, detail, remedy, doubtful)


def failed(detail: str, remedy: str, doubtful: bool = False) -> Outcome:
    return Outcome(Result.FAIL, detail, remedy, doubtful)


def skipped(detail: str, remedy: str | None = None, doubtful: bool = False) -> Outcome:
    return Outcome(Result.SKIP, detail, remedy, doubtful)


@dataclass(frozen=True)
class Finding:
    check: str
    result: Result
    detail: str
    remedy: str | None
    reference: str


@dataclass(frozen=True)
class Examination:
    """One endpoint under one name, with a finding for every check."""

    name: str | None  # as it was given
    record: Record  # of the first connection
    findings: tuple[Finding, ...]
    seconds: float | None = None  # from that connection's first packet to its answer

    def having(self, result: Result) -> list[Finding]:
        return [finding for finding in self.findings if finding.result is result]
