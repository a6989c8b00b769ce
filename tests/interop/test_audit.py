"""Unbound resolves from Knot DNS behind a DoQ front, and is judged by what it was set to do."""

import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import dns.exception
import dns.message
import dns.query
import pytest

from tests.interop.real_servers import KNOT as KNOT_WITH_DOQ
from tests.interop.real_servers import PEERS, ZONE
from tests.verifier.servers import DoqServer, endpoint, framed, listening, verified
from tests.waiting import eventually
from verifier.audit.controls import Controls

pytestmark = pytest.mark.interop

KNOT, UNBOUND, EGRESS = "127.0.2.1", "127.0.2.2", "127.0.2.3"
CONTROLS = Controls.from_json(
    {
        "known": {"www.plain.example": ["127.0.9.9"]},
        "absent": "plain.example",
        "signed": "www.signed.example",
        "bogus": "www.bogus.example",
        "egress": "whoami.example",
        "filters": {"ads": ["ads.plain.example"], "malware": ["malware.plain.example"]},
    }
)
ZONES = {
    "plain": "",
    "signed": "dnssec-signing: on",
    "bogus": "dnssec-signing: on",
    "whoami": "module: mod-whoami",
}
RECORDS = f"$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns\nns A {KNOT}\n" + "".join(
    f"{label} A 127.0.9.9\n" for label in ("www", "ads", "malware")
)
ANCHORS = 'trust-anchor: "signed.example DS {ds}"\ntrust-anchor: "bogus.example DS {ds}"\n'


def ask(ip, name, kind="A"):
    try:
        return dns.query.tcp(dns.message.make_query(name, kind), ip, timeout=1).answer
    except (OSError, dns.exception.Timeout):
        return []


@contextmanager
def running(program, configuration):
    with tempfile.TemporaryDirectory(prefix="doqscan-audit-") as folder:
        Path(folder, "zone").write_text(RECORDS)
        Path(folder, "conf").write_text(configuration.replace("FOLDER", folder))
        command = ["setpriv", "--pdeathsig", "KILL", program, "-c", f"{folder}/conf"]
        with subprocess.Popen(command) as process:
            try:
                yield
            finally:
                process.kill()


@pytest.fixture(scope="module")
def anchor(sealed):
    """Runs Knot DNS, and gives the DS of signed.example. As the anchor of bogus.example it fits no key."""
    zones = "".join(
        f"  - domain: {name}.example\n    file: FOLDER/zone\n    zonefile-sync: -1\n    {setting}\n"
        for name, setting in ZONES.items()
    )
    head = f"server:\n    rundir: FOLDER\n    listen: {KNOT}@53\ndatabase:\n    storage: FOLDER\nzone:\n"
    with running(PEERS / "knotd", head + zones):
        eventually(lambda: all(ask(KNOT, f"www.{name}.example") for name in ZONES))
        eventually(lambda: ask(KNOT, "signed.example", "CDS"))
        yield ask(KNOT, "signed.example", "CDS")[0][0].to_text()


def unbound(settings):
    # With the root as a stub zone too, it has no reason to ask anyone but Knot.
    names = [".", *(f"{name}.example" for name in ZONES)]
    stubs = "".join(f'stub-zone:\nname: "{name}"\nstub-addr: {KNOT}\n' for name in names)
    configuration = f"""server:
        interface: {UNBOUND}
        outgoing-interface: {EGRESS}
        do-ip6: no
        do-not-query-localhost: no
        do-daemonize: no
        use-syslog: no
        username: ""
        chroot: ""
        pidfile: ""
        directory: "FOLDER"
        {settings}
    """
    return running("/usr/sbin/unbound", configuration + stubs)


def forward(data):
    return framed(dns.query.tcp(dns.message.from_wire(data[2:]), UNBOUND, timeout=10).wire)


def redirect(zone, address):
    return f'local-zone: "{zone}" redirect\nlocal-data: "{zone} A {address}"\n'


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (ANCHORS, ("resolves", True, True, (), EGRESS)),
        ("", ("resolves", True, False, (), EGRESS)),
        *(
            (f'{ANCHORS}local-zone: "ads.plain.example" {way}', ("resolves", True, True, ("ads",), EGRESS))
            for way in ("always_nxdomain", "always_refuse", "always_nodata", "always_null")
        ),
        (redirect("www.plain.example", "127.0.6.6"), ("resolves", False, False, (), EGRESS)),
        (redirect("plain.example", "127.0.9.9"), ("resolves", False, False, (), EGRESS)),
        (redirect("example", "0.0.0.0"), ("answered", False, None, None, None)),
    ],
    ids=["validates", "does_not", "nxdomain", "refused", "nodata", "null", "lies", "rewrites", "all_null"],
)
async def test_unbound_is_judged_rightly(anchor, settings, expected):
    with unbound(settings.format(ds=anchor)):
        eventually(lambda: ask(UNBOUND, "localhost"))
        async with listening(DoqServer(forward)) as front:
            (record,) = await verified(
                front.endpoint, query="www.signed.example", audit=True, controls=CONTROLS, basic=True
            )
    audit = record.audit
    assert (record.status, audit.honest, audit.dnssec, audit.filters, audit.egress) == expected
    assert ("ad" in record.answer.flags) is bool(audit.dnssec)


async def test_knot_is_not_audited_and_turns_down_the_post_quantum_share(real_servers):
    (record,) = await verified(endpoint(KNOT_WITH_DOQ), query=ZONE, audit=True)
    assert (record.status, record.audit, record.post_quantum) == ("answered", None, False)
    assert (record.answer.flags, record.answer.addresses) == (("aa",), ("127.0.9.9",))
    assert (record.answer.size, record.answer.padded) == (468, True)
