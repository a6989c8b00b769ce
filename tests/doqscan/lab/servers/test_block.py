"""The block that answers everything, as the kernel's TCP and a scan see it."""

import socket

import pytest

from doqscan.lab.block import Answer, Block
from tests.lab import serving
from tests.scanner.scans import finish, ips, scan


@pytest.mark.parametrize(
    ("answer", "versions"), [(Answer.FOREIGN, {"0xfaceb002", "0x51303530"}), (Answer.CIRCLES, {"v2"})]
)
async def test_every_address_and_port_answers_and_its_resolvers_are_real(devices, answer, versions):
    block = Block("127.55.0.0/26", answer)
    resolvers = block.resolvers()
    with serving(resolvers, block=block):
        others = sorted(set(ips(block.network)) - {host.ip for host in resolvers})
        socket.create_connection((others[0], 4321), timeout=10).close()
        updates = await finish(scan(block.network, ports=(853, 999), cooldown=1.5))
    responders = [one for update in updates for one in update.responders]
    real = sorted((str(one.ip), one.port) for one in responders if one.reply == "initial")
    assert (real, len(others)) == (sorted((host.ip, 853) for host in resolvers), 61)
    fake = [one for one in responders if one.reply == "version_negotiation"]
    assert sorted((str(one.ip), one.port) for one in fake) == [
        (ip, port) for ip in others for port in (853, 999)
    ]
    assert all(versions <= set(one.versions) and "v1" not in one.versions for one in fake)
