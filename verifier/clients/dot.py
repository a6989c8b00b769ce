"""DNS over TLS (RFC 7858)."""

from verifier.clients.do53 import TcpClient


class DotClient(TcpClient):
    encrypted = True
    usual_alpns = ("dot",)
