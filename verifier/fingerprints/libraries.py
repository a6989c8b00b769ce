"""Names the QUIC library that a fingerprint stands for, by the signatures in signatures.toml."""

import functools
import tomllib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class Signature:
    library: str
    source: str
    parameters: str = ""
    shuffled: bool = False
    close: str | None = None

    def fits(self, fingerprint: str) -> bool:
        kind, _, evidence = fingerprint.partition(":")
        if self.close is not None:
            return (kind, evidence) == ("close", self.close)
        if kind != ("set" if self.shuffled else "order"):
            return False
        sent = _values(evidence.split("-"))
        words = self.parameters.split()
        known = _values([word.removesuffix("?") for word in words])
        required = _values([word for word in words if not word.endswith("?")])
        return (
            required.keys() <= sent.keys() <= known.keys()
            and all(known[number] in ("", value) for number, value in sent.items())
            and (self.shuffled or list(sent) == [number for number in known if number in sent])
        )


@functools.cache
def signatures() -> tuple[Signature, ...]:
    text = Path(__file__).with_name("signatures.toml").read_text(encoding="utf-8")
    return tuple(Signature(**entry) for entry in tomllib.loads(text)["signature"])


@functools.lru_cache(maxsize=1024)
def library_of(fingerprint: str | None) -> str | None:
    """None unless the signatures of exactly one library fit. Takes any text."""
    fitting = {signature.library for signature in signatures() if signature.fits(fingerprint or "")}
    return fitting.pop() if len(fitting) == 1 else None


def _values(words: list[str]) -> dict[str, str]:
    return {number: value for number, _, value in (word.partition("=") for word in words)}
