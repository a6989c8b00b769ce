"""One client for each DNS transport, all in the shape of `base.Client`."""

from verifier.clients.base import Client, Exchange, Options, Session
from verifier.clients.do53 import TcpClient, UdpClient
from verifier.clients.doh import DohClient
from verifier.clients.doh3 import Doh3Client
from verifier.clients.doq import DoqClient
from verifier.clients.dot import DotClient
from verifier.clients.link import Link, LinkMaker, Moment

__all__ = ["CLIENTS", "Client", "Exchange", "Link", "LinkMaker", "Moment", "Options", "Session"]

CLIENTS: dict[str, type[Client[Link]]] = {
    "doq": DoqClient,
    "do53_udp": UdpClient,
    "do53_tcp": TcpClient,
    "dot": DotClient,
    "doh": DohClient,
    "doh3": Doh3Client,
}
