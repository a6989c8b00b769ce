"""QUIC's version names, the DoQ ports and ALPNs, and the long header that every version shares."""

V1 = 0x00000001
V2 = 0x6B3343CF
_DRAFTS = 0xFF000000

DOQ_PORTS = (784, 853, 8853)
# In order of preference.
DOQ_ALPNS = ("doq", *(f"doq-i{draft:02}" for draft in range(11, -1, -1)), "dq")
# Before draft 03, a message had no length prefix.
UNPREFIXED_ALPNS = frozenset({"dq", "doq-i00", "doq-i01", "doq-i02"})


def draft(number: int) -> int:
    return _DRAFTS | number


def is_grease(version: int) -> bool:
    return version & 0x0F0F0F0F == 0x0A0A0A0A


def version_name(version: int) -> str:
    if version & ~0xFF == _DRAFTS:
        return f"draft-{version & 0xFF:02}"
    return {V1: "v1", V2: "v2"}.get(version, f"0x{version:08x}")


def version_number(name: str) -> int:
    """The inverse of `version_name`."""
    if name.startswith("draft-"):
        return draft(int(name.removeprefix("draft-")))
    return {"v1": V1, "v2": V2}.get(name) or int(name, 16)
