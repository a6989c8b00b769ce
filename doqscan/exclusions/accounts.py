"""Says which lists, opt-outs and reserved ranges keep some targets out."""

import logging
from collections.abc import Iterable

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.sources import Allowlists, ListFile, Source, union
from doqscan.inventory.watched import Register

log = logging.getLogger(__name__)


def excluded_by(gate: Gate, targets: AddressSet) -> str:
    """Such as "the blocklist a.txt (256) and opt-outs (1)". The gate must be open, or have been."""
    counts = ((source, (targets & addresses).size) for source, addresses in gate.parts())
    causes = [_cause(gate, source, f"{count:,}") for source, count in counts if count]
    if len(causes) < 2:
        return causes[0] if causes else "an entry that has since been lifted"
    return f"{', '.join(causes[:-1])} and {causes[-1]}"


def all_excluded(gate: Gate, targets: AddressSet) -> str:
    return f"every target is excluded, by {excluded_by(gate, targets)}"


def warn_of_exclusions(gate: Gate, targets: Iterable[Address], of_all: bool = True) -> None:
    """Without `of_all`, there are other targets than these."""
    addresses = AddressSet.from_ranges((ip, ip) for ip in targets)
    count = (addresses & union([part for _, part in gate.parts()])).size
    if of_all and count == addresses.size:
        log.warning("%s", all_excluded(gate, addresses))
    else:
        log.warning(f"{count:,} excluded, by %s", excluded_by(gate, addresses))


def _cause(gate: Gate, source: Source | None, count: str) -> str:
    match source:
        case None if gate.allow_reserved:
            return f"the range of IPv4-mapped addresses ({count})"
        case None:
            return f"the reserved ranges ({count}; private and loopback addresses need --allow-reserved)"
        case ListFile():
            return f"the blocklist {source.name} ({count})"
        case Allowlists():
            return f"the allowlist {' or '.join(file.name for file in source.files)} ({count} not in it)"
        case Register():
            return f"opt-outs ({count}; see `doqscan optout list`)"
    return f"what was excluded earlier in this scan ({count})"
