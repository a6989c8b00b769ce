"""The section on how far the resolvers follow RFC 9250."""

from doqscan.report.blocks import Section, Share, Table
from doqscan.report.snapshot import Snapshot, week_phrase

_FAULTS = {
    "answer": "Gives no response",
    "port": "Not on port 853",
    "version": "No QUIC version 1",
    "alpn": "Only a draft's ALPN",
    "framing": "No length prefix",
    "certificate": "Certificate not trusted",
    "name": "Certificate lacks the name sent, or has no name",
    "expiry": "Certificate expired, or within 14 days of it",
    "amplification": "Chain costs a round trip",
    "resumption": "No resumption, or tickets under two hours",
}


async def findings(snapshot: Snapshot) -> Section | None:
    week = snapshot.latest
    if not week or not (counts := await snapshot.fetch("report_findings", week=week["week"])):
        return None
    table = Table(
        f"Resolver addresses in {week_phrase(week)}.",
        ["Check", "Finding", "Judged", "Failed", "Warned", "Share"],
        [
            [
                row["finding"],
                _FAULTS[row["finding"]],
                row["judged"],
                row["failed"],
                row["warned"],
                Share(row["share"]),
            ]
            for row in counts
        ],
        wide=True,
    )
    introduction = (
        "The checks of RFC 9250 that the verification records can answer; no packet was sent for them. An "
        "address passes if any of its endpoints does. A census seldom knows the name that clients use, so "
        "few certificates can be judged by their names."
    )
    return Section("Conformance", introduction, [table])
