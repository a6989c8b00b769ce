"""The process that cleans up after the driver, tried with scripts in the driver's place."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from blocklists.errors import DoqscanError
from doqscan.campaigns.pages.keeper import Keeper
from tests.processes import alive, descendants
from tests.waiting import eventually

# As Chromium's crash handler does, one child leaves its parent and its session.
DRIVER = """#!/bin/sh
(setsid sleep 60 &)
touch "$HOME/profile"
echo "ChromeDriver was started successfully on port 4321."
sleep 60
"""
OWNER = """
import asyncio, sys, time
from doqscan.campaigns.pages.keeper import Keeper
keeper = Keeper()
print(*asyncio.run(keeper.start(sys.argv[1])), flush=True)
time.sleep(60)
"""


def script(folder, text):
    (path := folder / "driver").write_text(text)
    path.chmod(0o755)
    return str(path)


def test_killing_the_owners_whole_group_leaves_no_process_and_no_folder(tmp_path):
    command = [sys.executable, "-c", OWNER, script(tmp_path, DRIVER)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as owner:
        try:
            port, folder = owner.stdout.readline().split()
            eventually(lambda: list(descendants(owner.pid).values()).count("sleep 60 ") == 2)
            family = descendants(owner.pid)
            assert (port, os.listdir(folder)) == ("4321", ["profile"])
        finally:
            os.killpg(owner.pid, signal.SIGKILL)
    eventually(lambda: not alive(family))
    assert not Path(folder).exists()


@pytest.mark.parametrize(
    ("text", "why"), [("#!/bin/sh\necho no libnss3 >&2\n", "no libnss3"), ("junk", "Exec format error")]
)
async def test_a_driver_that_does_not_start_says_why(tmp_path, text, why):
    keeper = Keeper()
    with pytest.raises(DoqscanError, match=f"driver did not start: {why}$"):
        await keeper.start(script(tmp_path, text))
    keeper.end()
