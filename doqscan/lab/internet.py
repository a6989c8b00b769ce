"""What makes the lab look like the internet: crowds of non-resolvers, and one very large operator."""

from collections.abc import Sequence
from ipaddress import IPv4Network
from itertools import islice

from doqscan.lab.block import Answer, Block
from doqscan.lab.hosts import DOX, Certificate, Host, Service

HOSTS = 280  # enough for the operator to fill two /24s
# They lie among the hosts, so one scan meets both, and some resolvers hide in them.
BLOCKS = (Block("127.53.208.0/20", Answer.RETRY_CLOSE), Block("127.53.224.0/20", Answer.RETRY_SILENCE))

_OPERATOR = Certificate.of("dns.giant.test")
_ITS_NETWORK = IPv4Network("127.53.0.0/16")


def big_operator(others: Sequence[Host]) -> list[Host]:
    """Two resolvers for each of the others', on every free address from the network's start."""
    taken = {host.ip for host in others}
    free = (ip for ip in map(str, _ITS_NETWORK) if ip not in taken and not ip.startswith("127.53.255."))
    count = 2 * sum(host.service is Service.DOQ for host in others)
    return [
        Host(ip, "big_operator", protocols=DOX, certificate=_OPERATOR, retry_once=True)
        for ip in islice(free, count)
    ]
