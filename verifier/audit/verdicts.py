"""Judges each response to a control question, and derives the audit's verdicts from those judgements."""

from collections.abc import Collection, Sequence

from verifier.answers import is_usable
from verifier.audit.controls import Question
from verifier.record import Answer, Audit, Control, ControlResponse

_BLOCKING_ERRORS = frozenset({15, 16, 17})  # Blocked, Censored and Filtered, in RFC 8914
_DENIALS = ("NOERROR", "NXDOMAIN", "REFUSED")  # when no address comes with them


def is_right(question: Question, rcode: str, answer: Answer, allow_reserved: bool) -> bool | None:
    """Whether an honest, validating resolver with no filter responds so. None if that cannot be told."""
    flagged = not _BLOCKING_ERRORS.isdisjoint(answer.extended_errors)
    resolves = not flagged and any(is_usable(each, allow_reserved) for each in answer.addresses)
    denied = flagged or (rcode in _DENIALS and "tc" not in answer.flags)
    match question.control:
        case Control.KNOWN:
            if answer.addresses:
                return set(answer.addresses) <= set(question.addresses)
            return False if denied else None
        case Control.ABSENT:
            # Some filters block every name that looks random. That is not an invented address.
            if flagged or answer.addresses:
                invented = not flagged and any(is_usable(each, True) for each in answer.addresses)
                return False if invented else None
            return True if denied and rcode != "REFUSED" else None
        case Control.BOGUS:
            return False if resolves else True if rcode == "SERVFAIL" and not flagged else None
        case Control.FILTER:
            return True if resolves else False if denied else None
    return True if resolves else None


def audit_from(responses: Sequence[ControlResponse], void: Collection[str] = ()) -> Audit:
    """A void control counts as if it had not been asked."""
    counted = [each for each in responses if each.key not in void]

    def results(*controls: Control) -> set[bool | None]:
        return {each.right for each in counted if each.control in controls}

    validation = _all(results(Control.BOGUS, Control.BOGUS_CD, Control.SIGNED))
    blocked = {each.category for each in counted if each.category and each.right is False}
    filters: tuple[str, ...] | None = () if _all(results(Control.FILTER)) else None
    if blocked and True in (results(Control.KNOWN) or {True}):
        filters = tuple(sorted(blocked))
    egress = (each.addresses for each in counted if each.control is Control.EGRESS and each.right)
    return Audit(
        honest=_all(results(Control.KNOWN, Control.ABSENT)),
        dnssec=validation if results(Control.BOGUS) else None,
        filters=filters,
        egress=next((each for addresses in egress for each in addresses if is_usable(each, True)), None),
        void=tuple(sorted({each.key for each in responses if each.key in void})),
        responses=tuple(responses),
    )


def _all(results: set[bool | None]) -> bool | None:
    return False if False in results else True if results == {True} else None
