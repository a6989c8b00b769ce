"""The data set, as the reader of a paper opens it."""

import json

import frictionless
import pandas
import pytest

from blocklists.errors import InputError
from doqscan.dataset import package
from doqscan.dataset.package import write_dataset
from tests.doqscan.inventory.test_operators import certified
from tests.inventories import opt_out, record, scan

SETTINGS = {
    "gate": {"contact": "https://secret.example/", "blocklists": ["/secret/list"], "allow_reserved": True},
    "scan": {"rate": 50.0, "ports": [853], "source_ip": "127.9.0.3", "pcap": "/secret/pcap"},
    "verify": {"query": "example.com", "ca_file": "/secret/ca", "sni": "secret.example"},
    "geo": ["/secret/geo"],
}


async def fill(inventory):
    """.3 opts out. The record of .2 tells of it in four ways."""
    telling = {
        "server_name": "127-9-0-3.b.org",
        "ddr": [{"target": "dns.b.org", "addresses": ["127.9.0.3", "127.9.0.2"], "own": True}],
        "audit": {"honest": True, "filters": [], "egress": "127.9.0.3"},
        "detail": 'went to "127.9.0.3"',
    }
    first, third = certified(1, "dns.a.org", more={"alpn": '=cmd,"x"\n'}), certified(3, "dns.secret.org")
    await scan(inventory, 0, [first, third, record(4, status="failed")], settings=SETTINGS)
    await scan(
        inventory, 1, [first, certified(2, "dns.b.org", more=telling), third, record("::1", probed=[])]
    )
    await opt_out(inventory, 3)
    await inventory.pool.execute("UPDATE optouts SET contact = 'secret@example.org', note = 'secret'")


def tables(folder):
    return {path.stem: pandas.read_parquet(path) for path in folder.glob("*.parquet")}


@pytest.mark.long
async def test_it_validates_and_both_formats_hold_the_same_rows(inventory, doqscan, tmp_path):
    await fill(inventory)
    assert "wrote 4 rows of resolvers" in doqscan("dataset", "out").stderr
    folder = tmp_path / "out"
    report = frictionless.validate(folder / "datapackage.json")
    assert report.valid, report.flatten(["message"])
    resources = json.loads((folder / "datapackage.json").read_text())["resources"]
    assert {each["path"] for each in resources} == {path.name for path in folder.iterdir()} - {
        "datapackage.json"
    }
    described = [each for each in resources if each["format"] == "csv"]
    parts = [(each["name"], part) for each in described for part in (each, *each["schema"]["fields"])]
    assert [(table, part["name"]) for table, part in parts if not part["description"]] == []

    found = tables(folder)
    for name, frame in found.items():
        plain = pandas.read_csv(folder / f"{name}.csv")
        assert (list(plain), len(plain)) == (list(frame), len(frame)), name
    resolvers = found["resolvers"].fillna({"operator": "", "filters": "?"})
    assert [(str(row.week), row.ip, row.operator, row.filters) for row in resolvers.itertuples()] == [
        ("2026-01-05", "127.9.0.1", "a.org", "?"),
        ("2026-01-12", "127.9.0.1", "a.org", "?"),
        ("2026-01-12", "127.9.0.2", "b.org", "[]"),
        ("2026-01-12", "::1", "", "?"),
    ]
    assert list(resolvers.verification_id) == list(found["records"].verification_id)
    assert list(found["adoption_weekly"].doq) == [2, 4]
    assert json.loads(found["scans"].settings[0]) == {
        "scan": {"rate": 50, "ports": [853]},
        "verify": {"query": "example.com"},
    }
    assert pandas.read_csv(folder / "resolvers.csv").alpn[0] == '\'=cmd,"x"\\n'

    for name, word in (("scans.csv", b"here"), ("scans.parquet", b"vantage")):
        (folder / name).write_bytes((folder / name).read_bytes().replace(word, word.upper()))
    assert frictionless.validate(folder / "datapackage.json").flatten(["type"]) == [["hash-count"]] * 2


async def test_no_file_tells_of_an_opt_out_a_contact_or_a_path(inventory, tmp_path, monkeypatch):
    monkeypatch.setattr(package, "_PAGE", 2)
    await fill(inventory)
    await write_dataset(inventory, tmp_path / "out")
    found = tables(tmp_path / "out")
    texts = [path.read_text() for path in (tmp_path / "out").iterdir() if path.suffix != ".parquet"]
    everything = "".join(texts + [frame.to_csv() for frame in found.values()])
    assert [word for word in ("127.9.0.3", "127-9-0-3", "secret") if word in everything] == []
    told = json.loads(found["records"].record[2])
    assert (told["ddr"][0]["addresses"], told["time"]) == (
        ["(withheld)", "127.9.0.2"],
        "2026-06-01T08:00:00Z",
    )


async def test_it_replaces_only_an_earlier_data_set_and_only_when_done(
    inventory, tmp_path, monkeypatch, caplog
):
    await scan(inventory, 0, [1])
    (folder := tmp_path / "out").mkdir()
    (folder / "README").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        await write_dataset(inventory, folder)
    (folder / "README").unlink()
    await write_dataset(inventory, folder)
    (folder / "README").write_text("mine")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(package, "checksum", lambda _: 1 / 0)
        await write_dataset(inventory, folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before

    monkeypatch.setattr(package, "find_spec", lambda _: None)
    await write_dataset(inventory, folder)
    assert set(folder.iterdir()) == {path for path in before if path.suffix != ".parquet"}
    assert "CSV only" in caplog.text
