"""The one loop through which probes and closes leave: wait for the pacer, ask the gate, send a batch."""

import errno
import os
import select
import time
from typing import Protocol

from blocklists.gate import Gate
from blocklists.sets import AddressSet
from blocklists.spans import Addresses
from scanner.errors import ScanError
from scanner.network.batches import Batcher, Load
from scanner.targets.arrays import family

# Failures of a routed send that concern its destination alone: no route, a blackhole, the firewall.
_UNROUTABLE = {
    *(errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.EHOSTDOWN, errno.EADDRNOTAVAIL),
    *(errno.EINVAL, errno.EACCES, errno.EPERM, errno.EMSGSIZE),
}
_FULL = {errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM, errno.EINTR, errno.ECONNREFUSED}
_QUEUE_NAP = 0.0001  # a full device queue cannot be polled


class Traffic(Protocol):
    """What differs between probes and closes."""

    def turn(self, waiting: int) -> int:
        """Waits until some of the datagrams may leave, and says how many. 0 gives them all up."""

    def on_sent(self, count: int) -> None: ...
    def on_unroutable(self, addresses: Addresses) -> None: ...
    def on_exclusions(self, excluded: AddressSet) -> None: ...

    def wait_out(self, obstacle: str, seconds: float) -> bool:
        """Whether to try again. The obstacle is `paused` or `full`, and has lasted this long."""


def dispatch(batcher: Batcher, load: Load, passed: AddressSet | None, gate: Gate, traffic: Traffic) -> bool:
    """Sends the load, which has been checked against the exclusions `passed`. False if it was given up."""
    batcher.load(load)
    done = credit = 0
    blocked_since = None
    while done < len(load):
        credit = min(credit, len(load) - done) or traffic.turn(len(load) - done)
        if not credit:
            return False
        # Nothing that can sleep may come between this and the send.
        excluded = gate.current()
        if excluded is None:
            obstacle, credit = "paused", 0
        elif excluded is not passed:
            traffic.on_exclusions(excluded)
            load, passed = load[done:], excluded
            load, done = load[~family(excluded, batcher.path.version).contains(load.addresses)], 0
            batcher.load(load)
            continue
        elif (sent := batcher.send(done, credit)) > 0:
            traffic.on_sent(sent)
            done, credit, blocked_since = done + sent, credit - sent, None
            continue
        elif -sent in _UNROUTABLE and not batcher.path.template:
            traffic.on_unroutable(load.addresses[done : done + 1])
            done, credit = done + 1, credit - 1
            continue
        else:
            obstacle = "full"
            _wait_for_room(batcher, -sent)
        now = time.monotonic()
        blocked_since = now if blocked_since is None or obstacle == "paused" else blocked_since
        if not traffic.wait_out(obstacle, now - blocked_since):
            return False
    return True


def _wait_for_room(batcher: Batcher, error: int) -> None:
    if error not in _FULL:
        raise ScanError(
            f"cannot send through {batcher.path.interface or 'the routing table'}: {os.strerror(error)}"
        )
    if error == errno.EAGAIN:
        room = select.poll()
        room.register(batcher.descriptor, select.POLLOUT)
        if not any(event & select.POLLERR for _, event in room.poll(20)):
            return
    time.sleep(_QUEUE_NAP)
