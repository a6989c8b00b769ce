"""The lab's proxies. Their exits reach the hosts as the command does, so `--delay` is the way beyond them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Timing:
    """Of a proxy that hands tunnels on to an exit elsewhere, and says in headers what each step took."""

    own: float = 0.04  # seconds that it spends before it asks the exit
    to_exit: float = 0.02  # the round trip between the two
    dns: float = 0.025  # the exit's look-up of any name


@dataclass(frozen=True)
class Proxy:
    scheme: str  # http or socks5
    ip: str
    port: int
    login: tuple[str, str] | None = None  # that it insists on
    timing: Timing | None = None
    udp: bool = True

    @property
    def url(self) -> str:
        login = f"{':'.join(self.login)}@" if self.login else ""
        return f"{self.scheme}://{login}{self.ip}:{self.port}"


HTTP = Proxy("http", "127.59.0.1", 3128)
SOCKS5 = Proxy("socks5", "127.59.0.2", 1080)
TIMED = Proxy("http", "127.59.0.3", 3128, timing=Timing())
PROXIES = (HTTP, SOCKS5, TIMED)
