"""docs/tutorial.md shows what its commands print.

After a change to their output, write it into the page, and check that the text around it still holds:

    REWRITE_DOCS=1 .venv/bin/pytest tests/docs/test_tutorial.py
"""

import os
import pty
import re
import subprocess
import tty
from contextlib import suppress
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
# A command in a console block, and the lines up to the next command or the end of the block.
STEP = re.compile(r"^\$ (.*)\n(?:(?!\$ |```).*\n)*", re.M)
# A server repeats its reply if our close is late, so the number of replies depends on time too.
# So do the first and the last reply, and with them the unwatched share and `recall_low`.
TIMING = re.compile(
    r"(?<=; took )[\d.]+ \w+|(?<= answered, with )\d+(?= replies)|[\d.]+% unwatched"
    r"|(?<=  true         1\.0) +[\d.]+|(?<=\d) +0\.\d+$",
    re.M,
)
END = "\x1e"


def printed_on_a_terminal(commands, folder):
    """What each command prints when one shell runs them all. Progress bars erase themselves, and are off."""
    script = "".join(f"{command}\nprintf '{END}'\n" for command in commands)
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    shown = b""
    with (
        open(ours, "rb", buffering=0) as screen,
        subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=os.environ | {"DOQSCAN_QUIET": "1"},
            stdin=subprocess.DEVNULL,
            stdout=theirs,
            stderr=theirs,
        ) as shell,
    ):
        os.close(theirs)
        with suppress(OSError):  # how a terminal says that its last writer has gone
            while more := screen.read(4096):
                shown += more
    assert shell.returncode == 0, shown.decode()
    return shown.decode().split(END)[:-1]


@pytest.mark.long
def test_the_tutorial_shows_what_its_commands_print(sealed, tmp_path, home):
    page = PAGE.read_text()
    outputs = iter(printed_on_a_terminal(STEP.findall(page), tmp_path))
    fresh = STEP.sub(lambda step: f"$ {step[1]}\n{next(outputs)}", page)
    if os.environ.get("REWRITE_DOCS"):
        PAGE.write_text(page := fresh)

    assert TIMING.sub("…", fresh) == TIMING.sub("…", page), __doc__
    assert (tmp_path / "tutorial" / "upstreams.txt").read_text().startswith("quic://")
    assert not home.exists(), "the tutorial keeps out of the reader's own inventory"
