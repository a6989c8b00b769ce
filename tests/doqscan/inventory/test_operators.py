"""Who an endpoint's operator is, and what the trends show of operators."""

import io

import pytest

from doqscan.inventory.database import open_inventory
from tests.inventories import import_files, opt_out, record, rows, scan, week, write_export

BY_OPERATOR = "SELECT week, operator, resolvers FROM adoption_by_operator"


def certified(host, *names, key=None, port=853, more=(), **fields):
    leaf = {"sha256": f"{host:02}" * 32, "spki_sha256": key, "names": names, "trusted": True}
    return record(host, port, certificate=leaf | fields, **dict(more))


async def operators(inventory):
    return [operator for (operator,) in await rows(inventory, "SELECT operator FROM resolvers")]


async def test_the_operator_is_a_vouched_domain_or_else_the_key(inventory):
    sent = {"server_name": "dns.second.org"}
    cases = [
        ("example.com", certified(1, "a.b.DNS.Example.com.")),
        ("example.co.uk", certified(2, "*.dns.example.co.uk")),
        ("ann.duckdns.org", certified(3, "dns.ann.duckdns.org")),
        ("first.org", certified(4, "127.9.0.4", "no name", "localhost", "first.org", "second.org")),
        ("second.org", certified(5, "first.org", "*.second.org", valid_for_name=True, more=sent)),
        ("first.org", certified(6, "first.org", valid_for_name=False, more=sent)),
        ("late.org", certified(7, "late.org", trusted=False, problem="expired")),
        ("key:" + "ab" * 8, certified(8, "dns.google", key="ab" * 32, trusted=False, problem="self_signed")),
        ("key:" + "09" * 8, certified(9, "dns.google", trusted=False)),
        ("key:" + "cd" * 8, certified(10, key="cd" * 32)),
        ("xn--bcher-kva.xn--55qx5d.cn", certified(11, "dns.xn--bcher-kva.xn--55qx5d.cn")),
        (None, record(12, **sent)),
    ]
    await scan(inventory, 0, [found for _, found in cases])
    assert await operators(inventory) == [operator for operator, _ in cases]
    assert await rows(inventory, "SELECT doq, operators FROM adoption_weekly") == [(12, 10)]


async def test_an_imported_name_counts_unless_a_certificate_says_otherwise(inventory, tmp_path):
    named = "".join(f"127.9.0.{n},853,dns.claimed.org\n" for n in (1, 2, 3))
    await import_files(inventory, tmp_path, 0, f"ip,port,server_name\n{named}127.9.0.4,853,\n")
    assert await operators(inventory) == ["claimed.org"] * 3 + [None]
    await scan(
        inventory, 0, [1, certified(2, "dns.shown.org"), certified(3, "dns.claimed.org", trusted=False)]
    )
    assert await operators(inventory) == ["claimed.org", "shown.org", "key:" + "03" * 8, None]


async def test_unknown_operators_are_null_and_none_are_zero(inventory, tmp_path):
    await import_files(inventory, tmp_path, 0, [1, 2])
    await scan(inventory, 1, [])
    await import_files(inventory, tmp_path, 2, [1], verified=False, port=853)
    assert await rows(inventory, "SELECT operators FROM adoption_weekly") == [(None,), (0,), (None,)]
    assert await rows(inventory, BY_OPERATOR) == [(week(0), None, 2)]


@pytest.mark.parametrize("cached", [True, False])
async def test_an_operator_is_hidden_in_the_weeks_in_which_all_its_addresses_opted_out(inventory, cached):
    both = [
        certified(1, "a.org"),
        certified(2, "b.org"),
        certified(3, "b.org"),
        certified(5, "127-9-0-1.org"),
    ]
    await scan(inventory, 0, both)
    await scan(inventory, 1, [*both, certified(4, "a.org")])
    for host in (1, 2):
        await opt_out(inventory, host)
    if not cached:
        await inventory.pool.execute("DELETE FROM counted_weeks")
    assert await rows(inventory, BY_OPERATOR) == [
        (week(0), "b.org", 2),
        (week(1), "a.org", 2),
        (week(1), "b.org", 2),
    ]
    assert await rows(inventory, "SELECT doq, operators FROM adoption_weekly") == [(4, 3), (5, 3)]
    assert (await operators(inventory))[-1] is None


async def test_opening_gives_the_names_from_before_an_upgrade_their_domains(inventory):
    await scan(inventory, 0, [certified(1, "dns.a.org")])
    await inventory.pool.execute("UPDATE name_domains SET domain = NULL; UPDATE saved_groups SET key = NULL")
    async with open_inventory(inventory.location):
        assert await rows(inventory, BY_OPERATOR) == [(week(0), "a.org", 1)]


async def test_an_audit_is_kept_whole_and_its_egress_is_hidden_once_it_opts_out(inventory):
    audit = {"honest": False, "dnssec": None, "filters": ["ads"], "egress": "127.9.0.9"}
    await scan(inventory, 0, [record(1, audit=audit | {"dnssec": True})])
    await scan(inventory, 0, [record(1, audit=audit)])
    await scan(inventory, 0, [1])
    shown = "SELECT honest, dnssec, filters, host(egress) FROM resolvers"
    assert await rows(inventory, shown) == [(False, None, ["ads"], "127.9.0.9")]
    await opt_out(inventory, 9)
    assert await rows(inventory, shown) == [(False, None, ["ads"], None)]


async def test_the_families_are_counted_apart(inventory):
    await scan(inventory, 0, [1, record(1, 784), 2, 3, record("::1")])
    assert await rows(inventory, "SELECT family, resolvers, share FROM adoption_by_family") == [
        ("ipv4", 3, 0.75),
        ("ipv6", 1, 0.25),
    ]


async def test_an_export_that_is_imported_keeps_its_operators(inventory, tmp_path):
    await scan(inventory, 0, [certified(1, "dns.a.org"), certified(2, key="ab" * 32, trusted=False), 3])
    await write_export(inventory, exported := io.StringIO(), "csv")
    await import_files(inventory, tmp_path, 1, exported.getvalue())
    await import_files(inventory, tmp_path, 1, "ip,operator\n127.9.0.4,Example Inc.\n")
    assert await operators(inventory) == ["a.org", "key:" + "ab" * 8, None, None]
