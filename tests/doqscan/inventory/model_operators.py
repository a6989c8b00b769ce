"""The rules of docs/papers.md on top of the model, written from that page and not from the views."""

from collections import Counter
from fractions import Fraction

from tests.doqscan.inventory.model import DOQ_PORTS, FOUR, hosts
from tests.inventories import address, rows

# A key, a name, and whether the chain leads to a root. There are so few that hosts seem to move.
CERTIFICATES = [
    None,
    *((key, f"dns.{name}.org", key < "d") for key, name in zip("abcde", "xxyxz", strict=True)),
]


def as_certificate(chosen):
    key, name, trusted = chosen
    return {"sha256": key * 64, "spki_sha256": key * 64, "names": [name], "trusted": trusted}


def operator(certificate):
    key, name, trusted = certificate or (None, None, None)
    return name.removeprefix("dns.") if trusted else key and "key:" + key * 16


def certificates(model, week):
    """Of each endpoint: the last that was measured."""
    order = sorted(model.searches(week), key=lambda scan: (scan.day, scan.id))
    shown = (each for scan in order for each in scan.resolvers if each.get("certificate"))
    return dict.fromkeys(model.endpoints(week)) | {(r["host"], r["port"]): r["certificate"] for r in shown}


def operators(model, week):
    found = {}
    for host in hosts(model.resolvers(week)):
        own = {operator(each) for (who, _), each in certificates(model, week).items() if who == host}
        for name in own - {None} or [None]:
            found.setdefault(name, set()).add(host)
    return found


def is_gone(model, week, since, host):
    ports = {each["port"] for each in model.resolvers(since) if each["host"] == host} - {None}
    return all(model.missed(week, host, port, since) for port in ports or DOQ_PORTS)


def moves(model, since, week, gone, appeared):
    def owners(monday, identity):
        found = {}
        for (host, _), each in certificates(model, monday).items():
            if each and identity(each):
                found.setdefault(identity(each), set()).add(host)
        return {key: min(who) for key, who in found.items() if len(who) == 1}

    def pairs(identity):
        old, new = owners(since, identity), owners(week, identity)
        return {(old[k], new[k]) for k in old.keys() & new.keys() if old[k] in gone and new[k] in appeared}

    by_key = pairs(lambda each: each[0])
    taken = {host for pair in by_key for host in pair}
    found = by_key | {pair for pair in pairs(lambda each: each[2] and each[1]) if taken.isdisjoint(pair)}
    times = Counter(host for pair in found for host in pair)
    return {new: old for old, new in found if times[old] == times[new] == 1}


def has_changed(model, since, week, host):
    def known(monday):
        trust = {end: each and each[2] for end, each in certificates(model, monday).items()}
        ends = model.endpoints(monday).items()
        return {
            end[1]: [trust[end], *(each[k] for k in ("alpn", *FOUR))] for end, each in ends if end[0] == host
        }

    old, new = known(since), known(week)
    pairs = [(port, port) for port in old if port and port in new] or [(a, b) for a in old for b in new]
    return any(
        {None}.isdisjoint(both) and both[0] != both[1]
        for a, b in pairs
        for both in zip(old[a], new[b], strict=True)
    )


def changes(model, since, week):
    before, now = (hosts(model.resolvers(each)) - model.opted_out for each in (since, week))
    gone = {host for host in before - now if is_gone(model, week, since, host)}
    moved = moves(model, since, week, gone, now - before)
    found = dict.fromkeys(now - before, "appeared") | dict.fromkeys(moved, "moved")
    found |= dict.fromkeys(gone - set(moved.values()), "gone")
    found |= {host: "changed" for host in before & now if has_changed(model, since, week, host)}
    return [(address(host), change) for host, change in sorted(found.items())]


def survival(model):
    weeks = [week for week in model.weeks() if model.searches(week) and week not in model.suspect]
    lives = []
    for host in hosts(each for week in weeks for each in model.resolvers(week)):
        first = last = next(week for week in weeks if host in hosts(model.resolvers(week)))
        died = False
        for week in (each for each in weeks if each > first):
            present = host in hosts(model.resolvers(week))
            died = not present and is_gone(model, week, last, host)
            last = week if present or died else last
            if not present:
                break
        lives.append(((last - first).days // 7, died))
    share = Fraction(1)
    for age in sorted({age for age, _ in lives}):
        at_risk = sum(weeks >= age for weeks, _ in lives)
        share *= 1 - Fraction(lives.count((age, True)), at_risk)
        yield age, at_risk, lives.count((age, True)), lives.count((age, False)), round(float(share), 9)


async def compare_operators(inventory, model):
    weeks = list(filter(model.searches, model.weeks()))
    groups = {week: operators(model, week) for week in weeks}
    assert set(await rows(inventory, "SELECT week, operator, resolvers FROM adoption_by_operator")) == {
        (week, name, len(who))
        for week in weeks
        for name, who in groups[week].items()
        if name is None or who - model.opted_out
    }
    assert await rows(inventory, "SELECT operators FROM adoption_weekly WHERE doq IS NOT NULL") == [
        (len(groups[week].keys() - {None}) or (None if groups[week] else 0),) for week in weeks
    ]
    assert await rows(inventory, "SELECT week, family, resolvers FROM adoption_by_family") == [
        (week, "ipv4", len(hosts(model.resolvers(week)))) for week in weeks if groups[week]
    ]
    estimate = (
        "SELECT weeks, at_risk, gone, censored, round(survival::numeric, 9)::float8 FROM resolver_survival"
    )
    assert await rows(inventory, estimate) == list(survival(model))
    for since in weeks[:-1]:
        found = await rows(inventory, "SELECT ip, change FROM changes_between($1, $2)", since, weeks[-1])
        assert found == changes(model, since, weeks[-1]), since
