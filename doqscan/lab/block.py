"""A network that answers every SYN and every QUIC probe, on every address and port, as some real ones do."""

import random
from dataclasses import dataclass
from enum import StrEnum, auto
from ipaddress import IPv4Network

from doqscan.lab.hosts import DOX, Host

NETWORK = "127.55.0.0/16"


class Answer(StrEnum):
    """What the block says to a QUIC packet."""

    FOREIGN = auto()  # Version Negotiation, with versions that doqscan lacks
    CLOSE = auto()  # to a v1 Initial, a close with "no application protocol"
    CIRCLES = auto()  # Version Negotiation, with every version but the one tried: no reply settles it
    RETRY_CLOSE = auto()  # to a v1 Initial, Retry; and to one with its token, that close
    RETRY_SILENCE = auto()  # the same Retry, and then nothing


@dataclass(frozen=True)
class Block:
    """After accepting a TCP connection it says nothing more, and it ignores other datagrams."""

    network: str = NETWORK
    answer: Answer = Answer.FOREIGN

    def resolvers(self, count: int = 3, seed: int = 0) -> list[Host]:
        """Real hosts to hide in it. Serve them like any others: the block leaves their addresses alone."""
        network = IPv4Network(self.network)
        places = random.Random(f"block {seed}").sample(range(network.num_addresses), count)
        return [Host(str(network[place]), "hidden", protocols=DOX) for place in sorted(places)]
