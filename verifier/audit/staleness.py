"""Finds the controls that nearly every resolver fails, which shows that they have gone stale."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

from verifier.record import Control, ControlResponse

NEARLY_ALL = 0.9
MIN_OPERATORS = 5
_CAN_GO_STALE = (Control.KNOWN, Control.ABSENT, Control.SIGNED, Control.FILTER)


class Staleness:
    """Resolvers and operators must both agree, so that one large operator neither voids nor saves a name."""

    def __init__(self) -> None:
        # By control, and then by operator.
        self._responded: defaultdict[str, Counter[Hashable]] = defaultdict(Counter)
        self._failed: defaultdict[str, Counter[Hashable]] = defaultdict(Counter)

    def add(self, operator: Hashable, responses: Iterable[ControlResponse]) -> None:
        for each in responses:
            if each.control in _CAN_GO_STALE and each.rcode is not None:
                self._responded[each.key][operator] += 1
                self._failed[each.key][operator] += each.right is not True

    def void(self) -> dict[str, str]:
        """The key of each stale control, with the evidence in words."""
        found = {}
        for key, responded in sorted(self._responded.items()):
            failed = self._failed[key]
            operators = sum(2 * failed[operator] > count for operator, count in responded.items())
            if (
                failed.total() >= NEARLY_ALL * responded.total()
                and operators >= NEARLY_ALL * len(responded)
                and operators >= MIN_OPERATORS
            ):
                found[key] = f"{failed.total():,} of {responded.total():,} resolvers fail it"
        return found
