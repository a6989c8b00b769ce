"""The CPU time to read long lists, against the released reader, which it takes from the git history."""

import random
import subprocess
import sys
import tempfile
from collections.abc import Callable
from ipaddress import IPv4Address
from pathlib import Path

from benchmarks.table import heading, show

RELEASED = "9a1fbed"
LINES = 1_000_000
ROUNDS = 3
TARGET = 1.05  # no slower, but for the noise between runs
RANGES_TARGET = 2.0

_ROOT = Path(__file__).parents[1]
_READ = """
import sys, time
from blocklists.lists import read_list
start = time.process_time()
size = read_list(sys.argv[1]).size
print(time.process_time() - start, size)
"""
# A header, a row, and how many times as long as a CIDR line the row may take.
_OTHER_FORMS: dict[str, tuple[str, Callable[[IPv4Address], str], float | None]] = {
    "start,end,country": ("", lambda first: f"{first},{first + 255},ZZ", RANGES_TARGET),
    "the same with a header": (
        "start,end,country\n",
        lambda first: f"{first},{first + 255},ZZ",
        RANGES_TARGET,
    ),
    "JSON Lines": ("", lambda first: f'{{"cidr":"{first}/24","sblid":"SBL1"}}', None),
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
        for form, (header, spell, target) in _OTHER_FORMS.items():
            count = LINES if target else LINES // 10
            path.write_text(header + "".join(f"{spell(first)}\n" for first in firsts[:count]))
            seconds, size = min(_read(_ROOT, path) for _ in range(ROUNDS if target else 1))
            if size != count * 256:
                sys.exit(f"{form} was misread")
            ratio = seconds / count / (ours / LINES)
            result = f"{ratio:.2f} times a CIDR line ({seconds:.1f} s)"
            show(
                f"{count:,} rows of {form}",
                f"<= {target}" if target else "",
                result,
                ratio <= target if target else None,
            )
