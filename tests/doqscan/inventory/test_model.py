"""The views, `export` and `status` agree with the model after each step of a random history."""

import io
import json
import random
from datetime import date, timedelta
from itertools import product

import pytest

from doqscan.inventory.reading.status import SCANS, read_status
from doqscan.inventory.scope import accept_scope
from doqscan.inventory.writing.recorder import Recorder
from doqscan.inventory.writing.removal import remove_scan
from tests.doqscan.inventory.model import DOQ_PORTS, FOUR, VALUES, Model, Scan
from tests.doqscan.inventory.model_operators import CERTIFICATES, as_certificate, compare_operators
from tests.inventories import (
    address,
    import_files,
    new_scan,
    opt_out,
    record,
    responder,
    rows,
    suspect,
    week,
    write_export,
)

HOSTS = range(1, 7)
PORTS = (*DOQ_PORTS, 4443)
WEEKS = 4
STEPS = 24


class History:
    """Does each step to the inventory and to the model."""

    def __init__(self, inventory, folder, seed):
        self.inventory, self.folder, self.random, self.model = inventory, folder, random.Random(seed), Model()
        self.early_optouts = set()  # older than every import's day

    async def step(self):
        steps = {
            self.scan: 8,
            self.verified: 4,
            self.responders: 1,
            self.optout: 2,
            self.doubt: 2,
            self.undo: 1,
            self.accept: 1,
        }
        await self.random.choices(list(steps), list(steps.values()))[0]()

    def some(self, items, share):
        return [each for each in items if self.random.random() < share]

    def day(self):
        return week(self.random.randrange(WEEKS)) + timedelta(days=self.random.randrange(7))

    def endpoints(self, ports):
        """Most hosts keep to one port, as real ones do."""
        usual = [(host, PORTS[host % 3]) for host in self.some(HOSTS, 0.6)]
        return sorted({each for each in usual + self.some(product(HOSTS, PORTS), 0.04) if each[1] in ports})

    def finding(self, host, port, outcome="verified", unknown=()):
        pick = self.random.choice
        values = {
            "status": pick(["resolves", "resolves", "answered", "handshake"]),
            "alpn": pick(["doq", "dq"]),
        }
        values |= {name: pick([True] * 5 + [False, None]) for name in FOUR}
        return {"host": host, "port": port, "outcome": outcome} | values | dict.fromkeys(unknown)

    async def scan(self):
        chance, pick = self.random.random, self.random.choice
        ports, probes = (
            pick([DOQ_PORTS] * 3 + [PORTS, [853]]),
            pick([["zero", "initial"], ["initial"], ["zero"]]),
        )
        blocked, day, partial = self.some(HOSTS, 0.1), self.day(), chance() < 0.2
        aimed = pick([HOSTS, HOSTS, HOSTS[:3]])
        covers = f"{address(aimed[0])}-{address(aimed[-1])}"
        scan_id = await new_scan(
            self.inventory,
            started=day,
            covers=covers,
            less=blocked,
            ports=ports,
            probes=probes,
            partial=partial,
        )
        covered = set(product(set(aimed) - set(blocked), ports))
        scan = Scan(scan_id, "scan", day, covered, set(self.model.opted_out), set(probes))
        scan.scope = set(product(aimed, ports))
        scan.partial, scan.finished = partial, chance() < 0.85
        for host, port in self.endpoints(PORTS):
            if host in (*blocked, *scan.opted_out) or host not in aimed or port not in (*ports, 4443):
                continue
            if port in ports:  # else DDR led to it
                scan.replies |= {(host, port, probe) for probe in self.some(probes, 0.7) or probes}
            if outcome := pick(["verified"] * 7 + ["tls_error", "timeout", "local_error", None]):
                found = self.finding(host, port, outcome, FOUR if chance() < 0.2 else ())
                scan.records.append(found | {"certificate": pick(CERTIFICATES)})
        async with Recorder(self.inventory, scan_id) as recorder:
            recorder.add_responders(responder(*each) for each in scan.replies)
            recorder.add_records(map(as_record, scan.records))
            await recorder.finish("finished" if scan.finished else "interrupted")
        self.model.scans.append(scan)

    async def verified(self):
        day, port = self.day(), self.random.choice([None, None, 853])
        unknown = self.random.choice([(), VALUES, FOUR, ("status", "alpn")])
        portless = port is None and self.random.random() < 0.4
        found = {
            (host, None if portless else each) for host, each in self.endpoints([port] if port else PORTS)
        }
        if not found or any(scan.day == day and scan.kind != "scan" for scan in self.model.scans):
            return  # the imports of one day have a rule of their own, and tests of their own
        records = [self.finding(*each, unknown=unknown) for each in sorted(found)]
        columns = ["port", *(name for name in VALUES if name not in unknown)]
        lines = [
            json.dumps({"ip": str(address(r["host"]))} | {key: r[key] for key in columns}) for r in records
        ]
        if scan_id := await import_files(self.inventory, self.folder, day, "\n".join(lines), port=port):
            covered = set(product(HOSTS, [port] if port else PORTS))
            excused = set(self.early_optouts)
            self.model.scans.append(
                Scan(scan_id, "imported_resolvers", day, covered, excused, records=records, scope=covered)
            )

    async def responders(self):
        day, found = self.day(), self.random.sample(HOSTS, 3)
        if scan_id := await import_files(self.inventory, self.folder, day, found, verified=False, port=853):
            replies = {(host, 853, None) for host in found}
            self.model.scans.append(Scan(scan_id, "imported_responders", day, set(), set(), replies=replies))

    async def optout(self):
        host, execute = self.random.choice(HOSTS), self.inventory.pool.execute
        standing = "WHERE first_ip = $1 AND removed IS NULL"
        if host in self.model.opted_out:
            await execute(f"UPDATE optouts SET removed = now() {standing}", address(host))
        else:
            await opt_out(self.inventory, host)
            if self.random.random() < 0.5:
                await execute(f"UPDATE optouts SET added = '2020-01-01' {standing}", address(host))
                self.early_optouts.add(host)
        self.model.opted_out ^= {host}

    async def doubt(self):
        number = self.random.randrange(WEEKS)
        if week(number) in self.model.suspect:
            await self.inventory.queries.accept_week(self.inventory.pool, week=week(number))
        else:
            await suspect(self.inventory, number)
        self.model.suspect ^= {week(number)}

    async def accept(self):
        model, monday = self.model, week(self.random.randrange(WEEKS))
        narrowed = model.sweeps(monday) and not model.complete(monday) and model.left_out(monday)
        accepted = await accept_scope(self.inventory, monday)
        assert (accepted.left_out if accepted else 0) == len(narrowed or ())
        for scan in model.sweeps(monday) if accepted else ():
            scan.accepted = True

    async def undo(self):
        if scans := self.model.scans:
            await remove_scan(self.inventory, scans.pop(self.random.randrange(len(scans))).id)


def as_record(found):
    if found["outcome"] != "verified":
        return record(found["host"], found["port"], "failed", failure=found["outcome"])
    probed = [name for name in FOUR if found[name] is not None]
    supports = [name for name in FOUR if found[name]]
    more = {
        "alpn": found["alpn"],
        "certificate": found["certificate"] and as_certificate(found["certificate"]),
    }
    return record(found["host"], found["port"], found["status"], supports, probed, **more)


async def exported(inventory, monday):
    await write_export(inventory, stream := io.StringIO(), "json", week=monday)
    return [
        (
            int(row["ip"].rpartition(".")[2]),
            *(row[key] for key in ("port", "status", "alpn", "dot", "dox")),
            *(date.fromisoformat(row[key][:10]) for key in ("first_seen", "last_seen")),
        )
        for row in json.loads(stream.getvalue())
    ]


async def compare(inventory, model):
    weeks = model.weeks()
    assert await rows(inventory, "TABLE churn_weekly") == list(map(model.churn, weeks))
    assert await rows(
        inventory,
        "SELECT week, responders, doq, dot, dox, resolves, complete FROM adoption_weekly"
        " JOIN (SELECT week, resolves FROM features_weekly) AS features USING (week) ORDER BY week",
    ) == list(map(model.adoption, weeks))
    assert await rows(inventory, "SELECT endpoints FROM turned_away_weekly") == [
        (model.turned_away(each),) for each in weeks
    ]
    for value in ("port", "alpn"):
        assert set(await rows(inventory, f"SELECT week, {value}, resolvers FROM adoption_by_{value}")) == {
            (each, *count) for each in weeks for count in model.breakdown(each, value).items()
        }
    await compare_operators(inventory, model)
    for each in weeks:
        assert await exported(inventory, each) == model.export(each), each
    scans = (await read_status(inventory)).scans
    assert [(each["id"], each["responders"], each["resolvers"]) for each in scans] == model.status()[:SCANS]


@pytest.mark.parametrize("seed", range(3))
async def test_a_random_history_is_counted_as_the_manual_says(inventory, tmp_path, seed):
    history = History(inventory, tmp_path, seed)
    for step in range(STEPS):
        await history.step()
        if step % 2:
            await compare(inventory, history.model)
