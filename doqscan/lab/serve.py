"""The process that serves the hosts. `doqscan.lab.process` starts it and says how it is driven."""

import asyncio
import errno
import gc
import logging
import os
import pickle
import resource
import sys
from contextlib import ExitStack, suppress

from blocklists.errors import DoqscanError
from doqscan.lab.hosts import Host
from doqscan.lab.network.exits import Exit
from doqscan.lab.network.link import Clock
from doqscan.lab.network.relay import behind
from doqscan.lab.process import READY, Order
from doqscan.lab.proxies import Proxy
from doqscan.lab.servers.block import answering
from doqscan.lab.servers.listeners import listen
from doqscan.lab.servers.proxies import listen_as


def main() -> None:
    try:
        order: Order = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):  # the owner was interrupted
        return
    if order.detach and os.fork():
        os._exit(0)
    # aioquic warns of every handshake that it turns down, which is the daily work of some hosts.
    logging.getLogger("quic").setLevel(logging.ERROR)
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    everyone = [*order.hosts, *(Host(proxy.ip) for proxy in order.proxies)]
    try:
        exits = {proxy: Exit() for proxy in order.proxies}  # before we leave the owner's namespace
        with ExitStack() as stack:
            clock = Clock()
            for block in order.blocks:
                stack.enter_context(answering(block, order.hosts, order.link, order.seed, clock))
            if not order.link.is_perfect:
                stack.enter_context(behind(order.link, everyone, order.seed, clock))
            asyncio.new_event_loop().run_until_complete(_serve(order, exits))
    except DoqscanError as error:
        _report(str(error))
    except OSError as error:
        advice = "; lower --hosts or raise `ulimit -n`" if error.errno == errno.EMFILE else ""
        _report(f"the lab's hosts failed to start: {error.strerror}{advice}")
    # Closing thousands of sockets one by one would only keep their ports busy for longer.
    os._exit(0)


async def _serve(order: Order, exits: dict[Proxy, Exit]) -> None:
    orphaned = asyncio.Event()
    asyncio.get_running_loop().add_reader(order.lifeline, orphaned.set)
    for host in order.hosts:
        await listen(host)
        if orphaned.is_set():
            return
    for proxy, way_out in exits.items():
        await listen_as(proxy, way_out.socket)
    # A full collection over every imported module would stall an answer for tens of milliseconds.
    gc.freeze()
    _report(READY)
    await orphaned.wait()


def _report(line: str) -> None:
    with suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), f"{line}\n".encode())


if __name__ == "__main__":
    main()
