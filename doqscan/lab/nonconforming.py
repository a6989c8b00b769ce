"""A host for each check of `doqscan check`, which breaks that rule alone."""

from enum import StrEnum, auto
from typing import Any

from doqscan.lab.hosts import Certificate, Fault, Host, Service
from scanner.quic import draft


class Quirk(StrEnum):
    """How a host's DoQ departs from RFC 9250, or follows it in a rare way."""

    NO_PREFIX = auto()
    NO_FIN = auto()
    RESPONSE_ID = auto()
    NO_PADDING = auto()
    PADS_PACKETS = auto()
    ONE_AT_A_TIME = auto()
    NO_REUSE = auto()
    TRUNCATES = auto()
    TAKES_ANY_ID = auto()
    TAKES_KEEPALIVE = auto()
    TAKES_SHORT = auto()
    TAKES_SECOND = auto()
    IGNORES_ERRORS = auto()
    AMPLIFIES = auto()
    DROPS_TOKENS = auto()
    DEAD_DDR_PORT = auto()
    OTHER_DDR_NAME = auto()


# A kind is the check that finds fault, and after a colon, which fault.
# Add to the end: a host's place gives its address.
_KINDS: dict[str, dict[str, Any]] = {
    "plain": {},
    "handshake": {"service": Service.HTTP3},
    "answer": {"fault": Fault.RESET},
    "port": {"ports": (8853,)},
    "version": {"versions": (draft(29),)},
    "alpn": {"alpns": ("doq-i03",)},
    "framing": {"quirk": Quirk.NO_PREFIX},
    "fin": {"quirk": Quirk.NO_FIN},
    "response_id": {"quirk": Quirk.RESPONSE_ID},
    "padding": {"quirk": Quirk.NO_PADDING},
    "parallel": {"quirk": Quirk.ONE_AT_A_TIME},
    "reuse": {"quirk": Quirk.NO_REUSE},
    "large_answer": {"quirk": Quirk.TRUNCATES},
    "nonzero_id": {"quirk": Quirk.TAKES_ANY_ID},
    "keepalive": {"quirk": Quirk.TAKES_KEEPALIVE},
    "short_message": {"quirk": Quirk.TAKES_SHORT},
    "second_query": {"quirk": Quirk.TAKES_SECOND},
    "certificate": {"certificate": Certificate(trusted=False)},
    "name": {"certificate": Certificate.of("other.lab.test")},
    "expiry": {"certificate": Certificate(expires_soon=True)},
    "amplification": {"certificate": Certificate(large=True)},
    "resumption": {"resumption": False},
    "ddr": {"ddr": True, "quirk": Quirk.DEAD_DDR_PORT},
    "amplification:exceeds": {"certificate": Certificate(large=True), "quirk": Quirk.AMPLIFIES},
    "resumption:token": {"new_token": True, "quirk": Quirk.DROPS_TOKENS},
    "ddr:name": {"ddr": True, "quirk": Quirk.OTHER_DDR_NAME},
    "plain:pads_packets": {"quirk": Quirk.PADS_PACKETS},
    "plain:ignores_errors": {"quirk": Quirk.IGNORES_ERRORS},
}

NONCONFORMING = {
    kind: Host(f"127.53.255.{number}", kind, **details)
    for number, (kind, details) in enumerate(_KINDS.items(), 101)
}
