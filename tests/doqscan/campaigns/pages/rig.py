"""A resolver in memory, and made-up loads for the views."""

from datetime import UTC, datetime

import dns.message
import dns.name
import dns.rdatatype
import dns.rrset

from blocklists.gate import Gate
from doqscan.campaigns.pages.load import Load
from doqscan.campaigns.pages.settings import PageSettings
from doqscan.campaigns.storage import create_campaign
from doqscan.forwarding.wire import read_reply
from doqscan.inventory.writing.samples import SampleWriter
from tests.doqscan.campaigns.queries.rig import targets
from tests.inventories import address


class Zone:
    """Answers with the records of a name, such as "A 127.0.0.1", or with those of "*"."""

    def __init__(self, records):
        self.records, self.asked = records, []

    async def resolve(self, question):
        name = dns.name.from_wire(question.name, 0)[0].to_text(omit_final_dot=True)
        kind = dns.rdatatype.to_text(question.rdtype)
        self.asked.append((name, kind))
        response = dns.message.make_response(dns.message.make_query(name, kind))
        for record in self.records.get(name, self.records.get("*", ())):
            if record.split()[0] == kind:
                response.answer.append(dns.rrset.from_text(f"{name}.", 60, "IN", *record.split(maxsplit=1)))
        return read_reply(question, response.to_wire())


def load(host=1, protocol="doq", plt=None, url="https://a.test/", **more):
    """A load that took `plt` ms and painted halfway; a timeout without `plt`."""
    found = {"failure": "timeout"} if plt is None else {"fcp_ms": plt / 2, "plt_ms": plt, "dns_ms": plt / 10}
    basics = {"time": datetime(2026, 1, 6, tzinfo=UTC), "vantage": "here", "port": 853, "queries": 2}
    method = {"method": "resumed", "round": 1, "position": 1, "browser": "1.0"}
    return Load(ip=address(host), url=url, protocol=protocol, **basics | method | found | more)


async def new_campaign(inventory, ips, vantages=("here",), **options):
    settings = PageSettings(**options)
    with Gate(allow_reserved=True) as gate:
        return await create_campaign(inventory, targets(ips, settings), settings, gate, vantages)


async def store(inventory, loads):
    """Files the loads as one campaign, each at a position of its own."""
    ips, vantages = {each.ip for each in loads}, sorted({each.vantage for each in loads})
    campaign = await new_campaign(inventory, ips, vantages, pages=sorted({each.url for each in loads}))
    async with SampleWriter(inventory, campaign.id, campaign.token, table="page_loads") as writer:
        writer.add(each.to_json() | {"position": number} for number, each in enumerate(loads, 1))
    return campaign
