"""The counting rules of docs/sql.md in plain Python, written from that page and not from the views."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, timedelta

DOQ_PORTS = (784, 853, 8853)
FOUR = ("do53_udp", "do53_tcp", "dot", "doh")
VALUES = ("status", "alpn", *FOUR)


@dataclass
class Scan:
    id: int
    kind: str  # scan, imported_resolvers or imported_responders
    day: date
    covered: set  # of (host, port)
    opted_out: set
    probes: set = field(default_factory=set)
    replies: set = field(default_factory=set)  # of (host, port, probe)
    # Each has "host", "port" and "outcome": verified, tls_error, timeout or local_error. None is unknown.
    records: list = field(default_factory=list)
    finished: bool = True
    partial: bool = False
    scope: set = field(default_factory=set)  # of (host, port): what it aimed at, blocked or not
    accepted: bool = False

    @property
    def week(self):
        return self.day - timedelta(days=self.day.weekday())

    @property
    def resolvers(self):
        return [each for each in self.records if each["outcome"] == "verified"]


def dox(known):
    answers = [known["status"] and known["status"] != "handshake", *(known[name] for name in FOUR)]
    return None if None in answers else all(answers)


def hosts(records):
    return {each["host"] for each in records}


@dataclass
class Model:
    scans: list = field(default_factory=list)
    suspect: set = field(default_factory=set)
    opted_out: set = field(default_factory=set)

    def weeks(self):
        return sorted({scan.week for scan in self.scans})

    def searches(self, week):
        return [scan for scan in self.scans if scan.week == week and scan.kind != "imported_responders"]

    def resolvers(self, week):
        return [each for scan in self.searches(week) for each in scan.resolvers]

    def previous(self, week):
        earlier = (each for each in self.weeks() if each < week and each not in self.suspect)
        return max(filter(self.searches, earlier), default=None)

    def endpoints(self, week):
        """Each value as last known: measured before imported, and with a port before without."""
        order = sorted(self.searches(week), key=lambda scan: (scan.kind == "scan", scan.day, scan.id))
        records = sorted((each for scan in order for each in scan.resolvers), key=lambda r: bool(r["port"]))
        found = {}
        for host in hosts(records):
            own = [each for each in records if each["host"] == host]
            for port in {each["port"] for each in own if each["port"]} or [None]:
                known = dict.fromkeys(VALUES)
                for each in own:
                    if each["port"] in (port, None):
                        known |= {name: each[name] for name in VALUES if each[name] is not None}
                found[host, port] = known | {"host": host}
        return found

    def missed(self, week, host, port, since=None):
        searches = self.searches(week)
        replies = (reply for scan in self.searches(since or self.previous(week)) for reply in scan.replies)
        answered = {probe for *endpoint, probe in replies if endpoint == [host, port]} or {"initial"}

        def verdicts(scan):
            return {r["port"] for r in scan.records if r["host"] == host and r["outcome"] != "local_error"}

        def looked(scan):
            covered = (host, port) in scan.covered and host not in scan.opted_out
            if scan.kind != "scan":
                return covered
            return (covered and scan.probes & answered) or port in verdicts(scan)

        replied = {each for scan in searches for who, each, _ in scan.replies if who == host}
        tried = {each["port"] for scan in searches for each in scan.records if each["host"] == host}
        return (
            week not in self.suspect
            and any(scan.finished and looked(scan) for scan in searches)
            and replied | tried <= set().union(*map(verdicts, searches))
        )

    def churn(self, week):
        old = self.resolvers(self.previous(week))
        now, before = hosts(self.resolvers(week)), hosts(old)
        gone = {
            host
            for host in before - now
            if all(
                self.missed(week, host, port)
                for port in {each["port"] for each in old if each["host"] == host} - {None} or DOQ_PORTS
            )
        }
        left = before - now - gone
        excused = {host for scan in self.searches(week) for host in scan.opted_out & left}
        return (week, *map(len, (now - before, now & before, gone, left, excused)), self.previous(week))

    def sweeps(self, week):
        full = [scan for scan in self.searches(week) if scan.finished and not scan.partial]
        return [] if week in self.suspect else full

    def left_out(self, week):
        """The resolvers of the last complete week at which this one did not aim."""
        earlier = (each for each in reversed(self.weeks()) if each < week and self.complete(each))
        old = self.resolvers(next(earlier, None))
        excused = hosts(self.resolvers(week)).union(*(scan.opted_out for scan in self.searches(week)))
        aims = set().union(*(scan.scope for scan in self.sweeps(week)))
        aims |= {(host, None) for host, _ in aims}
        aims = aims.union(*(scan.covered for scan in self.searches(week) if scan.finished))
        return hosts(old) - excused - {each["host"] for each in old if (each["host"], each["port"]) in aims}

    def complete(self, week):
        *_, left, excused, _ = self.churn(week)
        accepted = any(scan.accepted for scan in self.searches(week))
        return bool(self.sweeps(week)) and (accepted or (left == excused and not self.left_out(week)))

    def adoption(self, week):
        searches, records = self.searches(week), self.resolvers(week)
        records += self.endpoints(week).values()

        def count(value):
            if searches and not records:
                return 0
            known = [each for each in records if value(each) is not None]
            return len(hosts(filter(value, known))) if known else None

        probing = [scan for scan in self.scans if scan.week == week and scan.kind != "imported_resolvers"]
        responders = len({host for scan in probing for host, _, _ in scan.replies}) if probing else None
        return (
            *(week, responders, count(lambda _: True), count(lambda each: each["dot"]), count(dox)),
            count(lambda each: each["status"] and each["status"] == "resolves"),
            self.complete(week),
        )

    def breakdown(self, week, value):
        by_host = {}
        for (host, port), known in self.endpoints(week).items():
            by_host.setdefault(host, set()).add((known | {"port": port})[value])
        return Counter(key for keys in by_host.values() for key in keys - {None} or [None])

    def turned_away(self, week):
        if not any(scan.kind == "scan" for scan in self.searches(week)):
            return None
        records = [each for scan in self.searches(week) for each in scan.records if each["port"] in DOQ_PORTS]
        refused, verified = (
            {(each["host"], each["port"]) for each in records if each["outcome"] == outcome}
            for outcome in ("tls_error", "verified")
        )
        return len(refused - verified)

    def export(self, week):
        def seen(endpoint):
            earlier = (scan for scan in self.scans if scan.week <= week)
            return [s.day for s in earlier if endpoint in {(r["host"], r["port"]) for r in s.resolvers}]

        return [
            (*end, known["status"] or "handshake", known["alpn"], known["dot"], dox(known), *span)
            for end, known in sorted(self.endpoints(week).items())
            if end[0] not in self.opted_out and (span := (min(seen(end)), max(seen(end))))
        ]

    def status(self):
        return [
            (
                scan.id,
                None if scan.kind == "imported_resolvers" else len({host for host, _, _ in scan.replies}),
                None if scan.kind == "imported_responders" else len(hosts(scan.resolvers)),
            )
            for scan in reversed(self.scans)
        ]
