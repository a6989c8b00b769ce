"""Twelve weeks of real runs in the lab, after which changes, operators and survival equal its truth."""

import csv
import hashlib
from collections import Counter
from itertools import pairwise

import frictionless
import pandas
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from doqscan.lab.certificates import private_key
from doqscan.lab.population import population
from tests.doqscan.inventory.test_survival import ESTIMATE, by_scipy
from tests.inventories import week
from tests.lab import CA_FILE, serving, truth
from tests.postgres import query

pytestmark = [pytest.mark.interop, pytest.mark.parametrize("postgres", ["debian"], indirect=True)]

WEEKS = 12
SHARED = ("dns.alder.test", "dns.birch.test", "dns.cedar.test")


def resolvers(number):
    """By address: the host, and the truth of its first port."""
    lines = ((host, truth(host)[0]) for host in population(week=number))
    return {host.ip: (host, line) for host, line in lines if line["status"] != "failed"}


def operator(host):
    if host.certificate.trusted:
        return host.certificate.common_name.removeprefix("dns.")
    key = (
        private_key(host.certificate)
        .public_key()
        .public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    )
    return "key:" + hashlib.sha256(key).hexdigest()[:16]


def changes(old, new):
    """A host is known by its own name, which the lab gives no other."""

    def looks(line):
        answering = {
            name for name, each in line["protocols"].items() if each["status"] in ("answered", "resolves")
        }
        return line["quic_version"], line["alpn"], answering

    homes = {host.certificate.common_name: ip for ip, (host, _) in old.items()}
    found = {ip: ("gone", operator(old[ip][0]), "") for ip in old.keys() - new.keys()}
    for ip, (host, line) in new.items():
        name = host.certificate.common_name
        if ip in old:
            if looks(line) != looks(old[ip][1]):
                found[ip] = ("changed", operator(host), "")
        elif name in homes and name not in SHARED:
            del found[homes[name]]
            found[ip] = ("moved", operator(host), f"from {homes[name]}")
        else:
            found[ip] = ("appeared", operator(host), "")
    return found


@pytest.mark.timeout(600)
def test_twelve_weeks_equal_the_truth(sealed, database_url, doqscan, tmp_path):
    weeks = [resolvers(number) for number in range(WEEKS)]
    addresses = {ip for each in weeks for ip in each}
    for number in range(WEEKS):
        with serving(population(week=number)):
            flags = ("--allow-reserved", "--ca-file", CA_FILE, "--probe", "initial", "-r", 0, "-c", 1)
            doqscan("run", *addresses, *flags, "--basic", "--outage-wait", 0, "--date", week(number))

    def view(sql):
        return [tuple(row.values()) for row in query(database_url, sql)]

    sizes = [Counter(operator(host) for host, _ in found.values()) for found in weeks]
    assert set(view("SELECT week, operator, resolvers FROM adoption_by_operator")) == {
        (week(number), *each) for number in range(WEEKS) for each in sizes[number].items()
    }
    assert view("SELECT operators FROM adoption_weekly") == [(len(each),) for each in sizes]
    assert [sizes[number].most_common(1)[0][0] for number in (0, -1)] == ["alder.test", "cedar.test"]

    kinds = Counter()
    for since, number in (*pairwise(range(WEEKS)), (0, 11), (3, 8)):
        printed = doqscan("changes", "--since", week(since), "--week", week(number)).stdout.splitlines()[1:]
        found = {
            ip: (kind, name, detail * (kind != "changed")) for ip, kind, name, detail in csv.reader(printed)
        }
        assert found == changes(weeks[since], weeks[number]), (since, number)
        kinds.update(kind for kind, *_ in found.values())
    assert kinds == {"appeared": 139, "gone": 42, "moved": 17, "changed": 2}

    present = [[number for number in range(WEEKS) if ip in weeks[number]] for ip in addresses]
    lifetimes = [(len(seen) - (WEEKS - 1 in seen), WEEKS - 1 not in seen) for seen in present]
    assert view(ESTIMATE) == by_scipy(lifetimes)

    doqscan("dataset", "data")
    assert frictionless.validate(tmp_path / "data" / "datapackage.json").valid
    frame = pandas.read_parquet(tmp_path / "data" / "resolvers.parquet")
    assert list(frame.groupby("week").ip.nunique()) == list(map(len, weeks))
