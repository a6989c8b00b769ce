"""Commands that run in the background of a test, and what they leave in the inventory."""

import json
import os
import pty
import subprocess
from contextlib import contextmanager, suppress

from tests.lab import differences
from tests.postgres import query


@contextmanager
def started(*arguments, log):
    """The running `doqscan` process, with its messages in the file `log`. It ends with the block."""
    with log.open("w") as messages:
        command = ["doqscan", *map(str, arguments)]
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=messages, stderr=messages, cwd=log.parent
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()
    assert "Traceback" not in log.read_text(), log.read_text()


def value(url, sql, *arguments):
    """The first value of the first row, or None."""
    return next((cell for row in query(url, sql, *arguments) for cell in row.values()), None)


def departures_from_truth(url, truth, scan_id):
    """Empty if the scan has one record for each endpoint that answers a probe, and each is right."""
    rows = query(url, "SELECT record FROM verifications WHERE scan_id = $1", scan_id)
    records = [json.loads(row["record"]) for row in rows]
    found = {(record["ip"], record["port"]): record for record in records}
    expected = {(line["ip"], line["port"]): line for line in truth if "initial" in line["lab"]["probes"]}
    assert expected and len(found) == len(records)
    compared = {end: differences(expected.get(end), found.get(end)) for end in expected.keys() | found.keys()}
    return {end: difference for end, difference in compared.items() if difference}


def terminal_output(*arguments):
    """What the command prints when its standard output is a terminal."""
    ours, theirs = pty.openpty()
    with subprocess.Popen(["doqscan", *map(str, arguments)], stdout=theirs, stderr=subprocess.DEVNULL):
        os.close(theirs)
        text = b""
        with suppress(OSError):
            while data := os.read(ours, 9999):
                text += data
    os.close(ours)
    return text.decode()
