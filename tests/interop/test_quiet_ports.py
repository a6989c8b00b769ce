"""The firewall rule in the manual, which keeps ICMP errors from servers that answer a closed port."""

import re
import socket
import subprocess
import time
from pathlib import Path

import pytest

from tests.interop.far_side import NEAR, NEAR6, far_side

pytestmark = pytest.mark.interop
MANUAL = Path(__file__).parents[2] / "docs" / "scanning.md"


def is_refused(address):
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as late:
        late.connect((address, 20300))
        late.send(b"a retransmission")
        time.sleep(1.5)  # the neighbour must be found first
        return late.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != 0


def test_the_manuals_rule_silences_a_closed_port_in_both_families(devices):
    (rule,) = re.findall(r"```sh\n(nft -f .*?)```", MANUAL.read_text(), re.DOTALL)
    with far_side() as there:
        assert [there(is_refused, address) for address in (NEAR, NEAR6)] == [True, True]
        subprocess.run(rule, shell=True, check=True)
        try:
            assert [there(is_refused, address) for address in (NEAR, NEAR6)] == [False, False]
        finally:
            subprocess.run(["nft", "flush ruleset"], check=True)
