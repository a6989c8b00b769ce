"""Muted ports, which outlast their process."""

import subprocess
import sys

import pytest

from tests.waiting import eventually
from tests.wire import refuses

MUTE = """
import socket, sys
from blocklists.muting import mute

for seconds in sys.argv[1:]:
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", 0))
    print(udp.getsockname()[1])
    mute(udp, float(seconds))
"""


@pytest.mark.long
def test_ports_stay_quiet_after_their_process_has_ended_and_are_then_freed():
    # This returns only once nothing holds the output open, and so shows that the holder does not.
    ports = subprocess.check_output([sys.executable, "-c", MUTE, "6", "5"], timeout=60).split()
    assert [refuses(int(port)) for port in ports] == [False, False]
    eventually(lambda: all(refuses(int(port)) for port in ports), 30)
