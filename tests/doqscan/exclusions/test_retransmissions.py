"""The kernel repeats nothing of ours 5 s after an opt-out, whatever has become of our process."""

import signal
import socket
import time

import dns.message
import dns.query
import pytest

from scanner.network.filters import _attach, pass_nothing
from tests.commands import started
from tests.waiting import eventually
from tests.wire import watching_loopback

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("sealed")]

HOST = "127.53.7.1"
VERIFY = ("verify", HOST, "--allow-reserved", "--protocols", "do53_tcp", "--basic", "--timeout", 60)


@pytest.fixture
def opt_out(doqscan, database_url, monkeypatch):
    """Enters the opt-out, and waits long enough for a repeat that Linux would send after 6 or 7 s."""
    monkeypatch.setenv("DOQSCAN_DB", database_url)

    def enter():
        asked = time.monotonic()
        doqscan("optout", "add", HOST)
        time.sleep(8)
        return asked

    return enter


def test_a_syn_to_a_filtered_port_stops_though_the_process_is_suspended(opt_out, tmp_path):
    with socket.create_server((HOST, 53)) as server, watching_loopback() as wire:
        pass_nothing(server)
        with started(*VERIFY, log=tmp_path / "log") as verifier:
            eventually(lambda: wire.times_to(HOST))
            verifier.send_signal(signal.SIGSTOP)
            asked = opt_out()
    assert len(wire.times_to(HOST)) >= 2 and wire.times_to(HOST)[-1] < asked + 5


def ignore_fins(connection):
    # In classic BPF: load TCP's flags, and drop the segment if it has FIN.
    _attach(connection, [(0x30, 0, 0, 13), (0x45, 0, 1, 1), (0x06, 0, 0, 0), (0x06, 0, 0, 0xFFFF)])


@pytest.mark.parametrize("ending", ["in order", "killed"])
def test_an_unanswered_fin_stops_though_the_process_is_gone(opt_out, tmp_path, ending):
    with (
        socket.create_server((HOST, 53)) as server,
        watching_loopback() as wire,
        started(*VERIFY, log=tmp_path / "log") as verifier,
        server.accept()[0] as connection,
    ):
        server.close()
        query, _ = dns.query.receive_tcp(connection)
        ignore_fins(connection)
        before = len(wire.times_to(HOST))
        if ending == "killed":
            verifier.kill()
        else:
            dns.query.send_tcp(connection, dns.message.make_response(query))
        verifier.wait(20)
        asked, sent = opt_out(), wire.times_to(HOST)
    assert len(sent) >= before + 4 and sent[-1] < asked + 5
