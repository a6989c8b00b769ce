"""A name that spells an opted-out address is not shown."""

import random
from ipaddress import ip_address

from doqscan.inventory.reading.selection import Filters, Selection
from doqscan.inventory.reading.targets import Criteria, load_target_set, pick_targets, save_target_set
from tests.inventories import opt_out, record, rows, scan

SPELLING = "SELECT name FROM unnest($1::text[]) AS name WHERE spells_address(name, (TABLE opted_out))"
V6 = ip_address("2001:db8::a:2")
SPELLINGS = [
    *("127.4.0.2", "127-4-0-2.dns.example.net", "ip-127-4-0-2.ec2.example", "*.127_4_0_2.example"),
    *("2.0.4.127.in-addr.arpa", "ns1.2-0-4-127.static.example", "h127x4x0x2.example", "CN=127.4.0.2"),
    *("127-004-000-002.example", "host127004000002.example", "002000004127.example", "127004-000002.example"),
    *("7f040002.example", "NODE7F040002.example", "0x7f040002", "7f-04-00-02.example", "0200047f.example"),
    *("2130968578.example", "::ffff:127.4.0.2", "--ffff-7f04-0002.example"),
    *(
        "2001:db8::a:2",
        "2001-db8--a-2.example",
        "node2001-DB8--A-2.de",
        "ip6-2001-db8-0-0-0-0-a-2-static.example",
    ),
    *(V6.exploded.replace(":", "-") + ".example", f"ip{int(V6):032x}.example", V6.reverse_pointer),
    "2001-db8-1--.example",
]
OTHERS = [
    *("", "dns.example.net", "127-4-0-20.example", "127-4-0-3.example", "127-4-2.example", "4-0-2.example"),
    *("7f040003.example", "2001-db8--a-3.example", "2001-db8--a.example", "xn--bcher-kva.example"),
    *("999-999-999-999.example", "9999999999.example", "1" * 200, "a-" * 120, "1--2--3", "١٢٧-٤-٩-٢"),
]


async def test_every_spelling_is_recognised_and_no_neighbour(inventory):
    assert await rows(inventory, SPELLING, SPELLINGS) == []
    for host in ("127.4.0.2", str(V6), "2001:db8:1::"):
        await opt_out(inventory, host)
    assert [name for (name,) in await rows(inventory, SPELLING, SPELLINGS + OTHERS)] == SPELLINGS


async def test_no_name_that_a_host_makes_up_breaks_the_reading(inventory):
    await opt_out(inventory, "127.4.0.2")
    chance, pieces = random.Random(1), [*"0019af-.:_ é", "--", "::", "255", "ffff", "00000"]
    names = ["".join(chance.choices(pieces, k=chance.randrange(40))) for _ in range(500)]
    assert await rows(inventory, SPELLING, names) == []
    assert len(await rows(inventory, SPELLING, [f"{name}.127-4-0-2.{name}" for name in names])) == 500


async def test_the_views_and_the_lists_leave_it_out(inventory):
    spelling, plain = "127-4-0-2.dns.example.net", "dns.example.net"
    leaf = {
        "sha256": "aa",
        "names": [spelling, plain],
        "subject": f"CN={spelling}",
        "issuer": f"CN={spelling}",
    }
    await scan(inventory, 0, [record(f"127.4.0.{n}", certificate=leaf, server_name=spelling) for n in (1, 2)])
    await save_target_set(inventory, "both", await pick_targets(inventory, Criteria()), Criteria())
    assert await rows(inventory, "SELECT names FROM operators") == [([spelling, plain],)]
    await opt_out(inventory, "127.4.0.2")

    assert await rows(inventory, "SELECT names, issuer, addresses FROM operators") == [([plain], None, 2)]
    assert await rows(
        inventory, "SELECT DISTINCT names, subject, issuer, server_name FROM resolver_details"
    ) == [([plain], None, None, None)]
    assert await rows(inventory, "SELECT DISTINCT server_name FROM resolvers") == [(None,)]
    [selected] = (await Selection.of(inventory, Filters())).resolvers
    [saved] = await load_target_set(inventory, "both")
    for row in (selected, saved):
        assert (row["server_name"], row["client"]["server_name"], row["client"]["names"]) == (
            None,
            None,
            [plain],
        )
