"""No test makes a tun or veth device without the machine's one lock."""

import socket
import subprocess

import pytest

from blocklists.errors import DoqscanError
from doqscan.lab.block import Block
from tests.devices import LOCK
from tests.interop.far_side import far_side
from tests.lab import Host, Link, serving

REFUSAL = "need access to /dev/net/tun"


@pytest.mark.parametrize("lab", [{"link": Link(0.01)}, {"block": Block("127.55.0.0/30")}])
def test_a_test_without_the_lock_gets_no_tun_device(real_tun, lab):
    with pytest.raises(DoqscanError, match=REFUSAL), serving([Host("127.53.0.1")], **lab):
        pass
    assert socket.if_nameindex() == [(1, "lo")]


def test_nor_does_a_lab_in_a_namespace_of_its_own(real_tun, doqscan):
    done = doqscan("lab", "--hosts", 1, "--delay", 10, "--", "echo", "ran", status=1)
    assert (done.stdout, REFUSAL in done.stderr) == ("", True)


def test_nor_a_veth_pair(real_tun):
    with pytest.raises(AssertionError, match="ask for the fixture `devices`"), far_side():
        pass
    assert socket.if_nameindex() == [(1, "lo")]


def test_the_holder_keeps_every_other_process_waiting(devices):
    assert subprocess.run(["flock", "--nonblock", "--conflict-exit-code", "7", LOCK, "true"]).returncode == 7
