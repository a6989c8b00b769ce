"""Starts the hosts in a process of their own, which lives no longer than its owner."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from blocklists.errors import DoqscanError
from doqscan.lab.block import Block
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.proxies import Proxy

READY = "ready"


@dataclass(frozen=True)
class Order:
    """What the server reads from its standard input. It answers with one line: READY, or an error."""

    hosts: Sequence[Host]
    lifeline: int  # a descriptor that becomes readable when the server is to end
    link: Link
    seed: int = 0  # of the link's losses
    detach: bool = False  # be no child of the owner
    claim: int | None = None  # a descriptor to keep open until the end
    blocks: Sequence[Block] = ()
    proxies: Sequence[Proxy] = ()  # behind the link too; they send onwards from the owner's side


def start(order: Order) -> "subprocess.Popen[bytes]":
    """Returns once every host listens."""
    # A session of its own keeps Ctrl-C from the hosts: the command may need them while it winds down.
    server = subprocess.Popen(
        [sys.executable, "-P", "-m", "doqscan.lab.serve"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=[order.lifeline] + ([] if order.claim is None else [order.claim]),
        start_new_session=True,
    )
    assert server.stdin and server.stdout
    with suppress(BrokenPipeError), server.stdin:
        pickle.dump(order, server.stdin)
    with server.stdout:
        answer = server.stdout.readline().decode().strip()
    if answer != READY:
        server.wait()
        raise DoqscanError(answer or "the lab's hosts failed to start")
    return server


@contextmanager
def serving(
    hosts: Sequence[Host],
    link: Link | None = None,
    seed: int = 0,
    block: Block | Sequence[Block] | None = None,
    proxies: Sequence[Proxy] = (),
) -> Iterator[None]:
    """Serves `hosts` in this process's network namespace until the block ends."""
    blocks = [block] if isinstance(block, Block) else block or ()
    lifeline, held = os.pipe()
    try:
        server = start(Order(hosts, lifeline, link or Link(), seed, blocks=blocks, proxies=proxies))
        try:
            yield
        finally:
            # Closing alone would not do if a forked child held the pipe too.
            os.write(held, b".")
            server.wait()
    finally:
        os.close(lifeline)
        os.close(held)
