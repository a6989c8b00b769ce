"""The inventory in a notebook. As there, these tests run inside an event loop."""

import pandas
import pytest

import doqscan
from tests.inventories import record, scan, week


async def test_a_frame_sorts_by_address_and_goes_through_parquet(inventory, tmp_path):
    audited = record(100, audit={"honest": True, "filters": ["ads"], "egress": "127.9.0.7"})
    await scan(inventory, 0, [record("::1", probed=[]), audited, 20, 3])
    frame = doqscan.InventoryFrames().resolvers()
    frame.iloc[::-1].to_parquet(tmp_path / "frame.parquet")
    for each in (frame.iloc[::-1], pandas.read_parquet(tmp_path / "frame.parquet")):
        ordered = each.sort_values("ip")
        assert list(ordered.ip) == ["127.9.0.3", "127.9.0.20", "127.9.0.100", "::1"]
        assert list(ordered["dot"]) == [True, True, True, pandas.NA]
        assert list(ordered.filters.iloc[2]) == ["ads"]
        assert set(ordered.first_seen) == {pandas.Timestamp("2026-01-05", tz="UTC")}


async def test_every_method_gives_a_frame_with_columns_even_without_rows(inventory):
    await scan(inventory, 0, [1, 2])
    await scan(inventory, 1, [1])
    frames = doqscan.InventoryFrames(inventory.url)
    assert frames.trends().set_index("week").doq["2026-01-12"] == 1
    assert list(frames.changes(since="2026-01-05").change) == ["gone"]
    assert list(frames.history("127.9.0.2").state) == ["verified", "away"]
    assert list(frames.targets().ip) == ["127.9.0.1"]
    assert frames.resolvers(port=784).sort_values("ip").shape == (0, len(doqscan.ResolverRow.__annotations__))
    with pytest.raises(doqscan.InputError, match="no trend by"):
        frames.trends("colour")


@pytest.mark.parametrize("role", ["doqscan", "notebook"])
async def test_parameters_are_values_and_never_sql(inventory, role):
    await scan(inventory, 0, [1, 2])
    if role != "doqscan":
        await inventory.pool.execute(f"CREATE ROLE {role} LOGIN IN ROLE pg_read_all_data")
    hostile = "'); DROP TABLE scans; -- {x} $1"
    asked = "SELECT host(ip), $3::text AS note FROM resolvers_in($1) WHERE ip = $2 AND port = ANY ($4)"
    async with doqscan.open_inventory(inventory.url.replace("doqscan@", f"{role}@")) as reader:
        for day in (week(0), "2026-01-07"):
            assert await reader.sql(asked, day, "127.9.0.2", hostile, [853]) == [
                {"host": "127.9.0.2", "note": hostile}
            ]
        for query, values, complaint in (
            ("SELECT $1::int", (1, 2), "takes 1 parameters"),
            ("SELECT $1::int", ("one",), r"argument \$1"),
            ("DELETE FROM scans WHERE id = $1 RETURNING id", (1,), "only reads"),
            ("SELECT pg_read_file($1)", ("PG_VERSION",), "only reads"),
        ):
            with pytest.raises(doqscan.InputError, match=complaint):
                await reader.sql(query, *values)
