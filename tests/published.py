"""Publishes made-up weeks as `weekly` would, and reads a published folder back."""

import base64
import re

from doqscan.jobs.weekly.lists import standard_lists
from doqscan.jobs.weekly.publish import make_latest, publish_week
from doqscan.site.folder import Keeper
from tests.inventories import record, rows, scan, week

KEEPER = Keeper("Example <University>", "out@example.test")


def audited(host, name, port=853, trusted=True, **audit):
    """A record with a certificate for this name, and by default an audit that found nothing wrong."""
    certificate = {"sha256": name.encode().hex(), "names": [name], "trusted": trusted}
    found = {"honest": True, "dnssec": True, "filters": [], "egress": None} | audit
    return record(host, port, certificate=certificate, audit=found)


async def publish(inventory, root, number, found, *lists, suspect=False, **scanning):
    await scan(inventory, number, found, **scanning)
    [(doq,)] = await rows(inventory, "SELECT doq FROM adoption_weekly WHERE week = $1", week(number))
    summary = {"doq": doq, "complete": True, "suspect": suspect}
    folder = await publish_week(inventory, week(number), root, summary, [*standard_lists(), *lists], KEEPER)
    if not suspect:
        make_latest(folder)
    return folder


def everything_in(root):
    """The text of all files, with what stamps and figures encode."""
    text = "".join(path.read_text() for path in root.rglob("*") if path.is_file())
    encoded = re.findall(r"(?:sdns://|base64,)([\w+/-]+)", text)
    return text + "".join(base64.urlsafe_b64decode(each + "==").decode("latin-1") for each in encoded)
