"""The CPU time to read long lists, against the released reader, which it takes from the git history."""

import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from ipaddress import IPv4Address
from pathlib import Path

from benchmarks.table import heading, show

RELEASED = "5c4fe7a"
LINES = 1_000_000
ROUNDS = 3
TARGET = 1.1

_ROOT = Path(__file__).parents[1]
_READ = """
import sys, time
from blocklists.lists import read_list
start = time.process_time()
size = read_list(sys.argv[1]).size
print(time.process_time() - start, size)
"""
# The released reader gets these wrong or refuses them, so they have no peer.
_OTHER_FORMS: dict[str, Callable[[IPv4Address], str]] = {
    "start,end,country": lambda first: f"{first},{first + 255},ZZ",
    "JSON Lines": lambda first: f'{{"cidr":"{first}/24","sblid":"SBL1"}}',
}


def _read(code: Path, path: Path) -> tuple[float, int]:
    seconds, size = subprocess.check_output([sys.executable, "-c", _READ, path], cwd=code, text=True).split()
    return float(seconds), int(size)


def main() -> None:
    firsts = [
        IPv4Address(number << 8) for number in random.Random(1).sample(range(1 << 16, 224 << 16), LINES)
    ]
    heading()
    with tempfile.TemporaryDirectory() as name:
        released, path = Path(name), Path(name, "list.txt")
        archive = subprocess.check_output(["git", "archive", RELEASED, "blocklists"], cwd=_ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=released, check=True)
        path.write_text("".join(f"{first}/24\n" for first in firsts))
        rounds = [(_read(_ROOT, path), _read(released, path)) for _ in range(ROUNDS)]
        (ours, size), (theirs, expected) = (min(each) for each in zip(*rounds, strict=True))
        result = f"{ours / theirs:.2f} ({ours:.1f} s against {theirs:.1f} s)"
        show(
            f"{LINES:,} CIDR lines, to the release",
            f"<= {TARGET}",
            result,
            ours <= TARGET * theirs and size == expected,
        )
        for form, spell in _OTHER_FORMS.items():
            path.write_text("".join(f"{spell(first)}\n" for first in firsts[: LINES // 10]))
            seconds, size = _read(_ROOT, path)
            if size != LINES // 10 * 256:
                sys.exit(f"{form} was misread")
            show(f"{LINES // 10:,} lines of {form}", "", f"{seconds:.1f} s")
