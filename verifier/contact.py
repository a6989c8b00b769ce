"""The rule that many public addresses need a contact, for input whose size is not known."""

from blocklists.addresses import Address
from blocklists.gate import Gate
from blocklists.origin import is_example
from blocklists.reserved import RESERVED


class ContactRule:
    """Counts the public addresses that would be sent to, and raises at the first that needs a contact."""

    def __init__(self, gate: Gate) -> None:
        self._gate = gate
        self._is_met = bool(gate.contact and not is_example(gate.contact))
        self._public: set[Address] = set()

    def count(self, ip: Address) -> None:
        if self._is_met or ip in RESERVED:
            return
        if ip not in (self._gate.current() or ()):
            self._public.add(ip)
            self._gate.require_contact(len(self._public))
