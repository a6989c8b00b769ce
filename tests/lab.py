"""Lab hosts for tests that run in the sealed pytest process: `with serving([Host("127.53.0.1")]): ...`."""

import json
from pathlib import Path

from doqscan.lab.certificates import CA_FILE
from doqscan.lab.hosts import BAIT, DO53, DOX, EVERYTHING, Certificate, Host
from doqscan.lab.network.link import Link
from doqscan.lab.process import serving
from doqscan.lab.truth import truth

__all__ = [
    "BAIT",
    "CA_FILE",
    "DO53",
    "DOX",
    "EVERYTHING",
    "Certificate",
    "Host",
    "Link",
    "differences",
    "read_truth",
    "serving",
    "truth",
]


def read_truth(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def differences(expected, record, where=""):
    """Where a record's JSON departs from its line of the truth: {field: (expected, found)}."""
    if not (isinstance(expected, dict) and isinstance(record, dict)):
        return {} if expected == record else {where: (expected, record)}
    found = {}
    for name in expected.keys() - {"lab"}:
        found |= differences(expected[name], record.get(name), f"{where}.{name}".lstrip("."))
    return found
