"""The hosts that try to hang, mislead or lure away a verifier."""

from dataclasses import dataclass
from typing import Any

from doqscan.lab.hosts import (
    BAIT,
    DO53,
    DOX,
    EVERYTHING,
    Blocking,
    Certificate,
    Fault,
    Host,
    Nameless,
    Service,
    Web,
)
from doqscan.lab.truth import outcome
from verifier.record import Failure, Stage, Status

HOSTILE_NAMES = (
    "nul\0.lab.test",
    "\x1b[2J\x1b]0;owned\x07.lab.test",
    "<script>alert(1)</script>.lab.test",
    "=1+1,\"'); DROP TABLE scans;--\r\n.lab.test",
)
HIDDEN_NAME = "hidden.lab.test"
_HTTP = frozenset({"doh", "doh3"})


@dataclass(frozen=True)
class MisbehavingHost(Host):
    """The three properties are DoQ's verdict. `truth` has those of the other protocols."""

    @property
    def status(self) -> Status:
        return outcome(self, "doq").status

    @property
    def failure(self) -> Failure | None:
        return outcome(self, "doq").failure

    @property
    def stage(self) -> Stage | None:
        return outcome(self, "doq").stage


def _certified(common_name: str, *names: str, utf16: bool = False) -> dict[str, Any]:
    return {"certificate": Certificate(common_name, names, trusted=False, utf16=utf16), "protocols": DOX}


# Add to the end: a host's place gives its address.
_KINDS: dict[str, dict[str, Any]] = {
    "silent": {"service": Service.SILENT},
    "never_answers": {"fault": Fault.MUTE, "protocols": EVERYTHING},
    "drips": {"fault": Fault.DRIP, "protocols": EVERYTHING},
    "endless": {"fault": Fault.ENDLESS, "protocols": EVERYTHING},
    "resets": {"fault": Fault.RESET, "protocols": EVERYTHING},
    "splits": {"fault": Fault.SPLIT, "protocols": EVERYTHING},
    "omits_prefix": {"wrong_framing": True},
    "adds_prefix": {"wrong_framing": True, "alpns": ("doq-i02",)},
    "other_question": {"fault": Fault.OTHER_QUESTION, "protocols": EVERYTHING},
    "garbage": {"fault": Fault.GARBAGE, "protocols": EVERYTHING},
    "garbage_datagrams": {"service": Service.NOISE},
    "unknown_versions": {"versions": (0xFACEB002, 0x51303530)},
    "version_loop": {"service": Service.VERSION_LOOP},
    "needs_sni": {"needs_name": True, "protocols": EVERYTHING},
    "needs_secret_sni": {"needs_name": True},
    "only_p256": {"only_p256": True, "protocols": EVERYTHING},
    "always_200": {"web": Web.ALWAYS_OK, "protocols": _HTTP},
    "get_only": {"web": Web.GET_ONLY, "protocols": _HTTP},
    "redirects": {"web": Web.REDIRECT, "protocols": _HTTP},
    "ddr_elsewhere": {"ddr": True, "ddr_hint": BAIT, "protocols": DO53 | {"dot"}},
    "preferred_address": {"preferred_address": BAIT, "protocols": frozenset({"doh3"})},
    "hostile_names": _certified("<b>\x1b[31m\0</b>", *HOSTILE_NAMES),
    "no_names": _certified("No names here"),
    "odd_encoding": _certified("Résolveur 名前", "dns.lab.test", utf16=True),
    "asks_for_certificate": {"asks_for_certificate": True, "protocols": EVERYTHING},
    "retries_once": {"retry_once": True, "zero_rtt": True, "protocols": DO53},
    "relays_ddr": {"ddr": True, "relays_ddr": True, "protocols": DO53},
    "unscanned_port": {"ports": (8530,), "ddr": True, "protocols": DO53},
    "hides_name": {"needs_name": True, "certificate": Certificate.of(HIDDEN_NAME)},
    "validates": {"validates": True, "post_quantum": True},
    **{f"blocks_{way}": {"blocks": ("ads", "malware"), "blocking": way} for way in Blocking},
    "lies": {"lies": True},
    "rewrites_nxdomain": {"rewrites_nxdomain": True},
    **{f"{way}_without_name": {"nameless": way} for way in Nameless},
    "fragile": {"fragile": True, "zero_rtt": True, "protocols": EVERYTHING},
}

MISBEHAVING = {
    kind: MisbehavingHost(f"127.53.255.{number}", kind, **details)
    for number, (kind, details) in enumerate(_KINDS.items(), 1)
}
