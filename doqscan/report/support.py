"""The section on what else the resolvers support."""

from doqscan.report.adoption import PROTOCOL_NAMES
from doqscan.report.blocks import Section
from doqscan.report.charts import share_bars
from doqscan.report.snapshot import Snapshot, week_phrase

_GROUPS = {
    "Other protocols": {column: name for column, name in PROTOCOL_NAMES.items() if column != "doq"}
    | {"dox": "DoX"},
    "Features": {
        "resolves": "Recursion",
        "resumption": "Resumption",
        "zero_rtt": "0-RTT",
        "trusted": "Trusted certificate",
        "ddr": "DDR",
    },
}


async def support(snapshot: Snapshot) -> Section | None:
    week = snapshot.latest
    if not week or not week["doq"]:
        return None
    figures = [
        share_bars(f"{group} of the DoQ resolvers in {week_phrase(week)}.", counts, week["doq"])
        for group, names in _GROUPS.items()
        if (counts := {name: week[column] for column, name in names.items() if week[column] is not None})
    ]
    introduction = (
        "A protocol is supported if it gave a well-formed response to our question, whatever the code. "
        "What no scan of the week probed is left out."
    )
    return Section("Protocol support", introduction, figures) if figures else None
