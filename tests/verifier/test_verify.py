"""The flow from endpoints to records: its bounds, its workers and its end."""

import asyncio
import errno
import os
import socket
import subprocess
import sys
import time
from contextlib import AsyncExitStack, aclosing
from itertools import count, islice
from pathlib import Path

import pytest

from blocklists.errors import DoqscanError, InputError
from blocklists.gate import Gate
from tests.processes import alive, children
from tests.verifier.servers import LOOPBACK, DoqServer, endpoint, listening, verified
from tests.waiting import until
from verifier.settings import VerifySettings
from verifier.tasks import stop
from verifier.verify import verify

QUICK = VerifySettings(protocols=("doq",), basic=True)


def closed_ports():
    return (endpoint(f"127.1.{number // 250}.{number % 250 + 1}", 9) for number in count())


def descriptors():
    return {os.path.realpath(path) for path in Path("/proc/self/fd").iterdir() if path.exists()}


async def test_an_endpoint_given_twice_is_verified_once():
    async with listening(DoqServer()) as server:
        mapped = endpoint("::ffff:127.0.0.1", server.endpoint.port)
        records = await verified(
            server.endpoint, *islice(closed_ports(), 5), server.endpoint, mapped, basic=True
        )
    assert (len(records), len(server.visits)) == (6, 1)


async def test_input_is_read_only_as_fast_as_records_are_taken():
    pulled = []
    endless = (pulled.append(item) or item for item in closed_ports())
    settings = VerifySettings(protocols=("doq",), concurrency=4)
    async with aclosing(verify(endless, settings, Gate(allow_reserved=True))) as records:
        for _ in range(3):
            await anext(records)
        await asyncio.sleep(0.2)
    assert 3 <= len(pulled) <= 3 + 4


async def test_a_record_does_not_wait_for_the_rest_of_the_input():
    more = asyncio.Event()

    async def trickle():
        yield endpoint(LOOPBACK, 9)
        await more.wait()
        yield endpoint(LOOPBACK, 10)

    ports = []
    async with asyncio.timeout(20):
        async for record in verify(trickle(), QUICK, Gate(allow_reserved=True)):
            ports.append(record.port)
            more.set()
    assert ports == [9, 10]


@pytest.mark.parametrize("workers", [1, 2])
async def test_cancelling_closes_every_connection_and_descriptor(workers):
    async with listening(DoqServer(lambda data: None)) as server:
        before, tasks = descriptors(), asyncio.all_tasks()
        work = asyncio.create_task(verified(server.endpoint, timeout=100, workers=workers))
        await until(lambda: any(visit.queries for visit in server.visits.values()), 60)
        work.cancel()
        await asyncio.wait([work])
        await until(lambda: all(visit.closed for visit in server.visits.values()))
        assert descriptors() <= before  # an earlier test's muted port may have closed
        assert (asyncio.all_tasks(), children(os.getpid(), "verify")) == (tasks, [])


@pytest.mark.long
async def test_silent_ports_of_one_address_do_not_wait_for_each_other():
    async with AsyncExitStack() as stack:
        servers = [await stack.enter_async_context(listening(DoqServer(mute=True))) for _ in range(3)]
        work = asyncio.create_task(verified(*(server.endpoint for server in servers), timeout=100))
        await until(lambda: all(server.arrivals for server in servers))
        assert not work.done()
        await stop([work])


@pytest.mark.long
async def test_new_connections_keep_to_the_rate():
    start = time.monotonic()
    await verified(*islice(closed_ports(), 21), connect_rate=40)
    assert time.monotonic() - start > 0.45


@pytest.mark.long
async def test_waiting_for_the_rate_is_not_the_hosts_time():
    async with listening(DoqServer(), "127.2.0.1") as server:
        records = await verified(
            *islice(closed_ports(), 5), server.endpoint, connect_rate=2, timeout=1, basic=True
        )
    assert records[-1].status == "resolves"


@pytest.mark.long
async def test_a_stall_of_our_own_process_is_not_a_timeout():
    async with listening(DoqServer()) as server:
        accept = server._accept
        server._accept = lambda header: time.sleep(1.5) or accept(header)  # blocks the whole event loop
        (record,) = await verified(server.endpoint, timeout=1, basic=True)
    assert (record.status, len(server.visits)) == ("resolves", 1)


@pytest.mark.long
@pytest.mark.parametrize(("failures", "expected"), [(2, ("resolves", None)), (99, ("failed", "local_error"))])
async def test_trouble_on_our_side_is_retried_and_then_named(monkeypatch, failures, expected):
    attempts = count()

    class Scarce(socket.socket):
        def __init__(self, family=socket.AF_INET, kind=socket.SOCK_STREAM):
            if kind & socket.SOCK_DGRAM and next(attempts) < failures:
                raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
            super().__init__(family, kind)

    async with listening(DoqServer()) as server:
        monkeypatch.setattr(socket, "socket", Scarce)
        (record,) = await verified(server.endpoint, basic=True)
    assert (record.status, record.failure) == expected


async def run_script(tmp_path, text, *arguments):
    """A user's script, with no `if __name__` guard."""
    head = "import asyncio, os, resource, sys\nfrom tests.verifier.servers import endpoint, verified\n"
    (tmp_path / "script.py").write_text(head + text)
    return await asyncio.create_subprocess_exec(
        sys.executable,
        tmp_path / "script.py",
        *map(str, arguments),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])},
    )


@pytest.mark.long
@pytest.mark.parametrize("taken_later", [0, 30])
async def test_concurrency_fits_the_descriptor_limit(tmp_path, taken_later):
    script = """
resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48))
async def main():
    asyncio.get_running_loop().call_later(0.05, lambda: [os.dup(1) for _ in range(room())])
    endpoints = [endpoint(f"127.3.0.{n}", int(sys.argv[1])) for n in range(1, 61)]
    print(*{record.failure for record in await verified(*endpoints, timeout=0.1)})
def room():
    return min(int(sys.argv[2]), 48 - len(os.listdir("/proc/self/fd")))
asyncio.run(main())
"""
    async with AsyncExitStack() as stack:
        port = 0
        for number in range(1, 61):
            silent = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            silent.bind((f"127.3.0.{number}", port))
            port = silent.getsockname()[1]
        process = await run_script(tmp_path, script, port, taken_later)
        assert (await process.communicate())[0] == b"timeout\n"


@pytest.mark.long
async def test_workers_need_no_main_guard_and_give_the_same_records(tmp_path):
    script = """
print("once")
endpoints = [endpoint("127.0.0.1", int(sys.argv[1]))] + [endpoint(f"127.3.1.{n}", 9) for n in range(1, 9)]
print(*sorted(record.failure or record.status for record in asyncio.run(verified(*endpoints, workers=2))))
"""
    async with listening(DoqServer()) as server:
        process = await run_script(tmp_path, script, server.endpoint.port)
        assert (await process.communicate())[0].split() == [b"once", *[b"refused"] * 8, b"resolves"]


async def test_workers_die_with_a_parent_that_is_killed(tmp_path):
    script = 'asyncio.run(verified(endpoint("127.0.0.1", int(sys.argv[1])), workers=2, timeout=100))'
    async with listening(DoqServer(mute=True)) as server:
        process = await run_script(tmp_path, script, server.endpoint.port)
        await until(lambda: server.arrivals, 60)
        workers = children(process.pid, "verify")
        process.kill()
        await process.wait()
        await until(lambda: not alive(workers))
    assert len(workers) == 2


async def test_a_worker_that_dies_is_an_error_and_not_a_hang():
    async with listening(DoqServer(mute=True)) as server:
        work = asyncio.create_task(verified(server.endpoint, workers=2, timeout=100))
        await until(lambda: server.arrivals, 60)
        for pid in children(os.getpid(), "verify"):
            os.kill(pid, 9)
        with pytest.raises(DoqscanError, match="ended unexpectedly"):
            await asyncio.wait_for(work, 20)


@pytest.mark.parametrize("given", [("127.0.0.1", 853), endpoint(LOOPBACK, 0), endpoint(LOOPBACK, 65536)])
async def test_a_malformed_endpoint_is_an_input_error(given):
    with pytest.raises(InputError):
        await verified(given)
