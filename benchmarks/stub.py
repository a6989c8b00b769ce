"""The stub resolver: what racing gains, how evenly sites spread, what forwarding costs, and what it loses."""

import asyncio
import itertools
import socket
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address

import dns.message

from benchmarks.stub_rig import IP, NAME, PORT, dnsperf, knot, stub
from benchmarks.table import heading, show
from blocklists.gate import Gate
from doqscan.lab.certificates import CA_FILE
from doqscan.lab.hosts import Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from verifier.clients import CLIENTS
from verifier.messages import prefixed
from verifier.record import Endpoint

UPSTREAMS = 8
KNOT = "127.0.2.1"
ROUNDS = 5
QUERIES = 1000  # in a round; Knot DNS takes 1,024 on a connection
CHURN_QUERIES = 100_000
CHURN_URLS = {"127.0.2.1": "quic", "127.0.2.2": "quic", "127.0.2.3": "tls", "127.0.2.4": "udp"}
_WIRES = [dns.message.make_query(f"n{number}.site.test", "A").to_wire() for number in range(QUERIES)]

# In a process of its own, where our settings of aioquic do not help it. Its start-up is not counted.
_DNSPYTHON = f"""
import asyncio, sys, time, dns.asyncbackend, dns.asyncquery, dns.message, dns.quic

async def ask(connection, count):
    for number in range(count):
        query = dns.message.make_query(f"n{{number}}.site.test", "A")
        assert (await dns.asyncquery.quic(query, "{KNOT}", 5, connection=connection)).answer

async def main(in_flight):
    async with dns.quic.AsyncioQuicManager(verify_mode="{CA_FILE}", server_name="{NAME}") as manager:
        connection = manager.connect("{KNOT}", 853)
        await ask(connection, 20)
        start = time.process_time()
        await asyncio.gather(*(ask(connection, {QUERIES} // in_flight) for _ in range(in_flight)))
        print(time.process_time() - start)

asyncio.run(main(int(sys.argv[1])))
"""


def _sites(count: int, prefix: str = "site") -> list[str]:
    return [f"www.{prefix}{number}.test" for number in range(count)]


def racing() -> None:
    """The upstreams' delays are evenly spaced, and their connections are open."""
    link, candidates = Link(0.010, spread=0.190), [f"127.53.0.{number}" for number in range(1, 255)]
    candidates.sort(key=lambda ip: link.round_trip_to(ip, 0))
    ips = [candidates[(len(candidates) - 1) * step // (UPSTREAMS - 1)] for step in range(UPSTREAMS)]
    means = []
    with serving([Host(ip) for ip in ips], link):
        for race in "21":
            with stub([f"quic://{ip}" for ip in ips], "--race", race):
                dnsperf(_sites(80, "warm"), 20)
                load = dnsperf(_sites(1000), 20)
            assert load.good == 1000
            means.append(load.mean_ms)
    gain = 1 - means[0] / means[1]
    result = f"{gain:.0%} less ({means[0]:.0f} against {means[1]:.0f} ms)"
    show("A site's first query, racing 2 of 8", "25% less", result, gain >= 0.25)


def spreading() -> None:
    hosts = [Host(f"127.53.0.{number + 1}") for number in range(UPSTREAMS)]
    with serving(hosts, Link(0.020)), stub([f"quic://{host.ip}" for host in hosts]) as running:
        assert dnsperf(_sites(1000), 10).good == 1000
    largest = max(row["sites"] for row in running.table) / 1000
    show("Largest share of 1,000 sites, of 8 upstreams", "20%", f"{largest:.1%}", largest <= 0.2)


def _ask(count: int, in_flight: int) -> None:
    """dnsperf stalls by itself when it may have only a few queries in flight."""
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as asker:
        asker.settimeout(5)
        for number in range(count + in_flight):
            if number >= in_flight:
                assert asker.recv(512).count(bytes([127, 0, 9, 9])) == 1
            if number < count:
                asker.sendto(_WIRES[number], (IP, PORT))


def cost() -> None:
    """The stub's time includes taking each query from a client and answering it. dnspython only asks."""
    with knot(KNOT), stub([f"quic://{KNOT}"], "--no-cache") as running:
        for in_flight in (4, 1):  # with many more, dnspython overruns Knot's ten streams
            rounds = []
            for _ in range(ROUNDS):
                _ask(20, 1)
                start = running.cpu_seconds
                _ask(QUERIES, in_flight)
                used = running.cpu_seconds - start
                peer = subprocess.check_output(
                    [sys.executable, "-c", _DNSPYTHON, str(in_flight)], timeout=120
                )
                rounds.append((used, float(peer)))
            ours, theirs = (QUERIES / statistics.median(seconds) for seconds in zip(*rounds, strict=True))
            result = f"{ours / theirs:.2f} ({ours:.0f} against {theirs:.0f})"
            show(f"Queries per CPU second, {in_flight} in flight", "1.5 times", result, ours / theirs >= 1.5)


async def _added_ms(protocol: str, port: int) -> tuple[float, float]:
    """Through the stub and directly, in turn. The direct time runs from the packet out to the packet in."""
    through, direct, query = [], [], dns.message.make_query("site.test", "A").to_wire()
    with (
        Gate(allow_reserved=True) as gate,
        CLIENTS[protocol](Endpoint(IPv4Address(KNOT), port), gate) as client,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as asker,
    ):
        await client.connect()
        asker.settimeout(5)
        for _ in range(QUERIES):
            exchange = await client.query("site.test")
            direct.append(exchange.answered.time - exchange.asked.time)
            time.sleep(0.002)
            start = time.monotonic()
            asker.sendto(query, (IP, PORT))
            response = asker.recv(512)
            through.append(time.monotonic() - start)
            assert dns.message.from_wire(response).answer
    return 1000 * statistics.median(through), 1000 * statistics.median(direct)


def delay() -> None:
    with knot(KNOT):
        for scheme, protocol, port in (("quic", "doq", 853), ("tls", "dot", 853), ("udp", "do53_udp", 53)):
            with stub([f"{scheme}://{KNOT}"], "--no-cache"):
                through, direct = asyncio.run(_added_ms(protocol, port))
            result = f"{through - direct:.2f} ms ({through:.2f} against {direct:.2f})"
            show(f"Median time added, {scheme}://", "1 ms", result, through - direct <= 1)


def churn() -> None:
    """Every query is for a new name, and there are more sites than the stub keeps pins for."""
    names = [f"n{number}.site{number * 2 // 3}.test" for number in range(CHURN_QUERIES)]
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        servers = {ip: stack.enter_context(ExitStack()) for ip in CHURN_URLS}
        for ip, server in servers.items():
            server.enter_context(knot(ip))
        running = stack.enter_context(stub([f"{scheme}://{ip}" for ip, scheme in CHURN_URLS.items()]))
        loading, kills = pool.submit(dnsperf, names, 100), 0
        for ip in itertools.cycle(servers):
            time.sleep(1)
            if loading.done():
                break
            servers[ip].close()
            kills += 1
            time.sleep(1)
            servers[ip].enter_context(knot(ip))
        load, megabytes = loading.result(), running.peak_megabytes
    lost = CHURN_QUERIES - load.good
    result = f"{lost} lost, {megabytes:.0f} MB ({kills} kills, {load.seconds:.0f} s)"
    show(
        "100,000 queries while upstreams are killed",
        "none lost, under 150 MB",
        result,
        not lost and megabytes < 150,
    )


def _deaf_client() -> socket.socket:
    """Its small segments keep the kernel's buffers small, so that what it leaves unread stays in the stub."""
    client = socket.socket(socket.AF_INET6)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 536)
    client.connect((IP, PORT))
    return client


def never_reading() -> None:
    """Each client asks for nine answers of 60 kB, which is just within its own limit, and then for more."""
    wire = dns.message.make_query("0000.large.test", "TXT", use_edns=0).to_wire()
    queries = (prefixed(wire.replace(b"0000", b"%04d" % number)) for number in itertools.count())
    with knot(KNOT), stub([f"tls://{KNOT}"]) as running, ExitStack() as stack:
        clients = [stack.enter_context(_deaf_client()) for _ in range(120)]
        for client in clients:
            client.send(b"".join(itertools.islice(queries, 9)))
        time.sleep(3)
        for client in clients:
            with suppress(OSError):
                client.send(prefixed(wire) * 5000, socket.MSG_DONTWAIT)
        time.sleep(1)
        megabytes = running.peak_megabytes
    result = f"{megabytes:.0f} MB ({running.table[0]['queries']:,} large answers)"
    show("120 clients that never read", "under 150 MB", result, megabytes < 150)


def main() -> None:
    heading()
    for part in (racing, spreading, cost, delay, churn, never_reading):
        part()
