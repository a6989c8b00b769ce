"""The conditions that a public list needs: the audit, stability, operators, speed and names."""

import base64
import io
from ipaddress import ip_address

import pytest

from doqscan.inventory.reading.export import COLUMNS, Export
from doqscan.inventory.reading.selection import Filters
from tests.commands import terminal_output
from tests.doqscan.campaigns.queries.rig import sample, store
from tests.inventories import scan
from tests.names import name_server
from tests.published import audited


@pytest.fixture
async def filled(inventory):
    """big.test has hosts 1 to 4, of which 1 came last. 5 lies, 6 filters, and 7 was not audited."""
    old = [
        audited(2, "a.big.test"),
        audited(2, "a.big.test", 784),
        audited(3, "a.big.test"),
        audited(4, "b.big.test", dnssec=False),
        audited(5, "dns.liar.test", honest=False, filters=None),
        audited(5, "dns.liar.test", 784, honest=None, filters=None),
        audited(6, "dns.family.test", filters=["adult"]),
    ]
    await scan(inventory, 0, old)
    await scan(inventory, 1, [audited(1, "c.big.test"), *old, audited(7, "dns.old.test") | {"audit": None}])
    return inventory


async def lines(inventory, format="list", filters=None, **more):
    export, stream = Export(format, Filters(**filters or {}), **more), io.StringIO()
    export.write(await export.select(inventory), stream)
    return stream.getvalue().split()


async def hosts(inventory, **arguments):
    return [int(line.rpartition(".")[2]) for line in await lines(inventory, **arguments)]


async def test_only_what_the_audit_showed_passes_its_filters(filled):
    assert await hosts(filled, filters={"honest": True}) == [1, 2, 3, 4, 6]
    assert await hosts(filled, filters={"dnssec": True}) == [1, 2, 3, 5, 6]
    assert await hosts(filled, filters={"unfiltered": True}) == [1, 2, 3, 4]
    assert await hosts(filled, filters={"operators": ["old.test", "liar.test"]}) == [5, 7]
    assert await hosts(filled, stable_weeks=2) == [2, 3, 4, 5, 6]


async def test_clients_get_no_port_of_a_liar_and_stamps_carry_the_audit(filled, caplog):
    assert not any("liar" in line for line in await lines(filled, "dnsproxy", everything=True))
    assert caplog.messages == ["dnsproxy: left out 2 of 9 endpoints: 2 that the audit caught lying"]
    stamps = [base64.urlsafe_b64decode(line[7:] + "==") for line in await lines(filled, "stamps")]
    assert [int.from_bytes(stamp[1:9], "little") for stamp in stamps] == [5, 5, 5, 5, 4, 1, 0]


async def test_a_name_that_may_lead_to_a_server_that_the_audit_rules_out_gets_no_line(inventory, caplog):
    impostor = audited(8, "good.test", honest=False)
    impostor["certificate"]["trusted"] = False
    pairs = {"lies.test": {"honest": False}, "ads.test": {"filters": ["ads"]}, "lax.test": {"dnssec": False}}
    records = [audited(7, "good.test"), impostor, audited(9, "lies.test", 784)]
    for n, (name, habit) in enumerate(pairs.items()):
        records += [audited(2 * n + 1, name), audited(2 * n + 2, name, **habit)]
    await scan(inventory, 0, records)

    async def names(**filters):
        return [line[7:] for line in await lines(inventory, "dnsproxy", filters)]

    assert await names(honest=True) == ["ads.test:853", "lax.test:853", "good.test:853", "lies.test:784"]
    assert caplog.messages == [
        "dnsproxy: left out 1 of 7 endpoints: 1 with the same line as a server that the audit rules out; "
        "`--check-names` finds out where each name leads"
    ]
    assert await names(dnssec=True, unfiltered=True) == ["good.test:853", "lies.test:784"]
    assert len(await lines(inventory, "stamps", {"dnssec": True, "unfiltered": True})) == 5

    leads = {"lies.test": [1], "ads.test": [3, 4], "lax.test": [5], "good.test": [7]}

    async def look_up(asked):
        return {name: [ip_address(f"127.9.0.{n}") for n in leads[name]] for name in asked}

    checked = Export("dnsproxy", Filters(dnssec=True, unfiltered=True), check_names=True)
    assert [row["ip"].packed[3] for row in await checked.select(inventory, look_up)] == [1, 5, 7]


async def test_an_operator_keeps_its_oldest_entries(filled):
    assert await hosts(filled, max_per_operator=1) == [2, 5, 6, 7]
    assert await hosts(filled, max_per_operator=3) == [2, 3, 4, 5, 6, 7]
    # Hosts 2 and 3 are one line, so there is room for the next.
    assert await lines(filled, "dnsproxy", {"operators": ["big.test"]}, max_per_operator=2) == [
        "quic://a.big.test:853",
        "quic://b.big.test:853",
    ]


async def test_the_fastest_go_by_the_latest_campaigns_doq_medians(filled, caplog):
    assert await hosts(filled, fastest=2) == [] and "run `doqscan measure`" in caplog.text
    await store(filled, [sample(7, total=1)])
    times = {1: (1, 50, 60), 2: (30,), 3: (20,), 4: (9, 10, 900), 5: (2,), 6: (40,)}
    measured = [sample(host, total=ms) for host, each in times.items() for ms in each]
    await store(filled, [*measured, sample(6, "dot", 1), sample(7)])
    assert await hosts(filled, fastest=9) == [5, 4, 3, 2, 6, 1]
    assert await hosts(filled, fastest=3, max_per_operator=1) == [5, 4, 6]
    names = [line[7:-4] for line in await lines(filled, "dnsproxy", fastest=3)]
    assert names == ["b.big.test", "a.big.test", "dns.family.test"]


async def test_a_name_is_looked_up_only_on_request_and_must_lead_to_its_server(filled, doqscan):
    zone = {
        "a.big.test": ["127.9.0.3", "127.9.9.9"],
        "b.big.test": ["127.9.0.6"],
        "c.big.test": ["127.9.0.1", "127.9.0.5"],
        "dns.old.test": ["127.9.0.7"],
    }
    with name_server(zone) as server:
        export = ("export", "--format", "dnsproxy", "--port", 853, "--resolver", server.at)
        assert len(doqscan(*export).stdout.split()) == 5 and server.asked == []
        assert "excluded" in doqscan(*export, "--check-names", status=2).stderr and server.asked == []
        done = doqscan(*export, "--check-names", "--allow-reserved")
    assert done.stdout.split() == ["quic://a.big.test:853", "quic://dns.old.test:853"]
    assert "nowhere, or elsewhere: b.big.test, c.big.test, dns.family.test" in done.stderr


async def test_the_commands_take_the_flags(filled, doqscan):
    chosen = ("--operator", "Family.TEST.,old.test", "--honest", "--dnssec")
    assert doqscan("export", *chosen, "--columns", "filters,ip").stdout == "filters,ip\nadult,127.9.0.6\n"
    assert doqscan("targets", *chosen, "--format", "list").stdout == "127.9.0.6\n"
    assert "no filtering removed 1" in doqscan("targets", *chosen, "--unfiltered").stderr
    assert "no column 'adress'" in doqscan("export", "--columns", "adress", status=2).stderr


@pytest.mark.long
@pytest.mark.parametrize("command", ["export", "targets"])
async def test_only_a_table_on_a_terminal_is_cut_to_the_main_columns(filled, doqscan, command):
    header, *rows = terminal_output(command, "--operator", "family.test").splitlines()
    assert " ".join(header.split()) == "ip port status alpn dox trusted honest country asn operator"
    assert [(row.split()[0], row.split()[-1]) for row in rows] == [("127.9.0.6", "family.test")]
    assert terminal_output(command, "--columns", "egress,ip").split()[:3] == ["egress", "ip", "127.9.0.1"]
    assert terminal_output(command, "--format", "csv").split()[0] == ",".join(COLUMNS)
    assert doqscan(command, "--format", "table").stdout.splitlines()[0].split() == list(COLUMNS)
