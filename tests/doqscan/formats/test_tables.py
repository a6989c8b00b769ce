import csv
import io
import json
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from ipaddress import ip_interface

import pytest

from doqscan.files import replacing
from doqscan.formats.tables import FORMATS, TableWriter
from doqscan.location import redact


def written(format, *rows, columns=None):
    stream = io.StringIO()
    with TableWriter(stream, format, columns or list(rows[0])) as table:
        for row in rows:
            table.write(row)
    return stream.getvalue()


def test_json_has_plain_addresses_numbers_and_utc_times():
    time = datetime(2026, 1, 5, 9, tzinfo=timezone(timedelta(hours=1)))
    row = {
        "ip": ip_interface("127.0.0.1/32"),
        "n": Decimal(3),
        "share": Decimal("0.25"),
        "week": date(2026, 1, 5),
    }
    assert json.loads(written("json", row | {"time": time, "dot": None})) == [
        {
            "ip": "127.0.0.1",
            "n": 3,
            "share": 0.25,
            "week": "2026-01-05",
            "time": "2026-01-05T08:00:00Z",
            "dot": None,
        }
    ]


def test_no_rows_is_still_a_valid_document():
    assert json.loads(written("json", columns=["ip"])) == []
    assert written("csv", columns=["ip", "port"]) == "ip,port\n"


def test_csv_holds_no_formula_and_keeps_negative_numbers():
    row = {"a": "=1+1", "b": ["@x", "y"], "c": " -2", "d": -2.5, "e": 'say "a,b"', "f": False}
    assert list(csv.reader(io.StringIO(written("csv", row))))[1] == [
        *("'=1+1", "'@x y", "' -2", "-2.5", 'say "a,b"', "false")
    ]


@pytest.mark.parametrize("format", FORMATS)
def test_no_control_character_reaches_the_terminal(format):
    text = written(format, {"name": "a\x1b[2J\x00\x9b\u202e\rb"})
    assert text.replace("\n", "").isprintable()


def test_a_table_lines_up_and_sets_numbers_right():
    assert written("table", {"ip": "::1", "port": 853}, {"ip": "127.0.0.1", "port": 8853}).splitlines() == [
        "ip         port",
        "::1         853",
        "127.0.0.1  8853",
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "out") as stream:
        stream.write(f"new{1 / 0}")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out": "old"}


@pytest.mark.parametrize(
    "text",
    [
        "postgresql://me:se:cr@et@db/x",
        "postgresql://me:sec ret@db",
        "at postgres://db/x?password=secret&a=b",
        "host=db password='sec ret'",
    ],
)
def test_passwords_are_hidden(text):
    assert "db" in redact(text) and not any(part in redact(text) for part in ("sec", "cr", "et@", "ret"))
