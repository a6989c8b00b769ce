"""Whether the kernel's connection tracking can hold a scan that goes through the routing table."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

SYSCTLS = Path("/proc/sys/net/netfilter")
_TIMEOUTS = {"udp": "udp_timeout", "tcp": "tcp_timeout_syn_sent"}


class Table(NamedTuple):
    size: int
    used: int
    seconds: int  # that an unanswered probe keeps its entry

    def max_rate(self) -> float:
        """The endpoints a second that leave a fifth of the table for everything else."""
        return max(0.8 * self.size - self.used, 0) / max(self.seconds, 1)


def read_table(sysctls: Path = SYSCTLS, protocol: str = "udp") -> Table | None:
    """None if connection tracking is not loaded."""
    names = ("max", "count", _TIMEOUTS[protocol])
    try:
        return Table(*(int((sysctls / f"nf_conntrack_{name}").read_text()) for name in names))
    except (OSError, ValueError):
        return None


def notrack_command(ports: Iterable[int], protocol: str = "udp") -> str:
    """The shell command that keeps probes and their replies out of the table."""
    listed = ", ".join(map(str, ports))
    rules = ["add table inet doqscan"]
    for hook, field in (("output", "dport"), ("prerouting", "sport")):
        rules.append(f"add chain inet doqscan {hook} {{ type filter hook {hook} priority raw; }}")
        rules.append(f"add rule inet doqscan {hook} {protocol} {field} {{ {listed} }} notrack")
    return f"nft '{'; '.join(rules)}'"
