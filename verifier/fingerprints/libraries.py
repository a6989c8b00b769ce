"""Names the QUIC library that a fingerprint stands for."""

import functools
import tomllib
from pathlib import Path


@functools.lru_cache(maxsize=1024)
def library_of(fingerprint: str | None) -> str | None:
    """None unless the signatures of exactly one library fit."""
    signatures = tomllib.loads(Path(__file__).with_name("signatures.toml").read_text())["signature"]
    fitting = {each["library"] for each in signatures if fingerprint == f"close:{each['close']}"}
    return fitting.pop() if len(fitting) == 1 else None
